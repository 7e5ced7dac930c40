"""Running a command on a pseudo-terminal, as a person would."""

import os
import pty
import re
import subprocess
import sys
import threading
from contextlib import contextmanager, suppress

STREAMSCHED = [sys.executable, "-W", "error", "-m", "streamsched"]


class Screen:
    def __init__(self, process):
        self.process = process
        self.raw = b""

    @property
    def text(self):
        """What was written, less its colours."""
        return re.sub(r"\x1b\[[0-9;]*m", "", self.raw.decode(errors="replace"))

    def read_all(self, terminal):
        with suppress(OSError):
            while data := os.read(terminal, 65_536):
                self.raw += data


@contextmanager
def on_terminal(*words):
    """Leaving the block waits for the command to end."""
    ours, theirs = pty.openpty()
    environment = {**os.environ, "TERM": "xterm", "COLUMNS": "100"}
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)
    screen = Screen(subprocess.Popen([*STREAMSCHED, *map(str, words)], env=environment, **streams))
    os.close(theirs)
    reader = threading.Thread(target=screen.read_all, args=(ours,))
    reader.start()
    try:
        yield screen
        screen.process.wait(90)
    finally:
        screen.process.kill()
        screen.process.wait()
        reader.join()
        os.close(ours)
