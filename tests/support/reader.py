"""Follows a page of the manual from top to bottom, as its reader would, with real processes.

The prose before a block says what to do with it. After "Save ... as `NAME`" the block is a file.
After "leave ... running" it is a command that goes on until "Stop ... with Ctrl-C". In a `console`
block, each line that is not a command must be printed in that order, and `...` is any text.
"""

import os
import pty
import re
import shlex
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

from tests.cli.terminal import Screen
from tests.support.brokers import free_port
from tests.support.waiting import until

ROOT = Path(__file__).resolve().parents[2]
_PORTS = ("1883", "8000", "8080")
_SHELL_SETUP = ("source ", "cd ")
_RUN_PY = "from streamsched.cli import main\nraise SystemExit(main())\n"


def steps(page):
    """Each block of a page, as the prose before it, its language and its text."""
    found = re.findall(r"(?s)(.*?)```(\w*)\n(.*?)```", (ROOT / page).read_text())
    return [(" ".join(prose.split()), language, text) for prose, language, text in found]


class Reader:
    """Works in a stand-in for a checkout. Its `.venv` runs the Python of the tests."""

    def __init__(self, folder):
        self.folder = folder
        self.running = []
        self.screens = []
        self._setup = []
        self._ports = {usual: str(free_port()) for usual in _PORTS}
        python = shlex.quote(sys.executable)
        files = {
            "scripts/run.py": _RUN_PY,
            ".venv/bin/activate": f"PATH={folder}/.venv/bin:$PATH\n",
            ".venv/bin/python": f'#!/bin/sh\nexec {python} "$@"\n',
            ".venv/bin/streamsched": f'#!/bin/sh\nexec {python} -m streamsched "$@"\n',
            "bin/python3": f'#!/bin/sh\nexec {python} "$@"\n',
            # Mosquitto's clients read their default options from these.
            "mosquitto_sub": self._on_free_ports("-p 1883\n"),
            "mosquitto_pub": self._on_free_ports("-p 1883\n"),
        }
        for name, text in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_text(text)
            (folder / name).chmod(0o755)
        (folder / "examples").symlink_to(ROOT / "examples")

    async def follow(self, prose, language, text):
        text = self._on_free_ports(text)
        if re.search(r"Stop [^.]* with Ctrl-C in the first terminal", prose):
            await self._end(self.running.pop(0), signal.SIGINT)
        if saved := re.search(r"Save \w+ as `(.*?)`:$", prose):
            assert await self.run(f"printf %s {shlex.quote(text)} > {saved[1]}") == ""
            return
        assert language in ("sh", "console"), f"nothing says what to do with this:\n{text}"
        for command, shown in _commands(language, text):
            if command.startswith(_SHELL_SETUP):
                self._setup.append(command)
            elif re.search(r"leave \w+ running", prose):
                self.running.append(screen := self._start(command))
                await until(lambda s=screen, lines=shown: _shows(s.text, lines) or _ended(s), 90)
                assert not _ended(screen), screen.text
            else:
                await self._expect(command, shown)

    async def run(self, command):
        """What the command prints on a terminal."""
        await self._end(screen := self._start(command))
        return screen.text

    async def __aenter__(self):
        return self

    async def __aexit__(self, *_):
        for screen in self.screens:
            if not _ended(screen):
                await self._end(screen, signal.SIGKILL)

    async def _expect(self, command, shown):
        # A person types slowly, so what they started before has had its time when they look.
        looks = 20 if re.match(r"streamsched (status|lookup)", command) else 1
        for _ in range(looks):
            if _shows(printed := await self.run(command), shown):
                break
        assert _shows(printed, shown), f"$ {command}\n{printed}"
        assert shown or self.screens[-1].process.returncode == 0, f"$ {command}\n{printed}"

    def _start(self, command):
        where = {"LISTEN": "127.0.0.1:1883", "HTTP": "127.0.0.1:8080"}
        if not re.search(r" (serve|demo)\b", command):
            where = {"BROKER": "127.0.0.1:1883"}
        environment = os.environ | {
            **{f"STREAMSCHED_{name}": self._on_free_ports(at) for name, at in where.items()},
            "PATH": f"{self.folder}/bin:{os.environ['PATH']}",
            "XDG_CONFIG_HOME": str(self.folder),
            "TERM": "xterm",
            "COLUMNS": "200",
            "no_proxy": "127.0.0.1",
        }
        ours, theirs = pty.openpty()
        script = "\n".join(["set -e", *self._setup, command, "wait"])
        process = subprocess.Popen(
            ["bash", "-c", script],
            cwd=self.folder,
            env=environment,
            start_new_session=True,
            **dict.fromkeys(("stdin", "stdout", "stderr"), theirs),
        )
        os.close(theirs)
        self.screens.append(screen := _Terminal(process, ours))
        return screen

    async def _end(self, screen, how=None):
        if how:
            with suppress(ProcessLookupError):
                os.killpg(screen.process.pid, how)
        await until(lambda: _ended(screen), 90)

    def _on_free_ports(self, text):
        return re.sub("|".join(_PORTS), lambda port: self._ports[port[0]], text)


class _Terminal(Screen):
    def __init__(self, process, terminal):
        super().__init__(process)
        self.reading = threading.Thread(target=self._read_and_close, args=(terminal,), daemon=True)
        self.reading.start()

    def _read_and_close(self, terminal):
        self.read_all(terminal)
        os.close(terminal)


def _ended(screen):
    return screen.process.poll() is not None and not screen.reading.is_alive()


def _commands(language, text):
    """Each command, with the lines that the page shows under it."""
    if language == "sh":
        return [(line, []) for line in text.splitlines()]
    parts = (part.splitlines() for part in re.split(r"(?m)^\$ ", text)[1:])
    return [(command, shown) for command, *shown in parts]


def _shows(printed, shown):
    lines = (line.rstrip() for line in printed.splitlines())
    patterns = (".*".join(map(re.escape, line.split("..."))) for line in shown)
    return all(any(re.fullmatch(pattern, line) for line in lines) for pattern in patterns)
