"""Real broker processes on free loopback ports, and a relay that can fail like a network."""

import atexit
import getpass
import os
import random
import re
import select
import shutil
import signal
import socket
import subprocess
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path

from streamsched.embedded import nats_server
from streamsched.embedded.nats_sessions import EmbeddedAccess

CONFIG = Path(__file__).resolve().parents[2] / "config"
_RESERVED_PORTS = 64  # more than any one test uses
_ports_given = set()
_reservations = []
_random = random.SystemRandom()  # seeded tests running side by side must not pick alike


def free_port():
    """A port below the kernel's own range, so no outgoing connection takes it meanwhile.

    Holding the UDP port of the same number keeps tests in other processes from choosing it too.
    """
    while True:
        port = _random.randrange(12_000, 32_000)
        if port not in _ports_given and (reservation := _reserve(port)):
            _ports_given.add(port)
            _reservations.append(reservation)
            _release_ports(keep=_RESERVED_PORTS)
            return port


def _reserve(port):
    reservation = socket.socket(type=socket.SOCK_DGRAM)
    with socket.socket() as probe, suppress(OSError):
        reservation.bind(("127.0.0.1", port))
        probe.bind(("127.0.0.1", port))
        return reservation
    reservation.close()
    return None


@atexit.register
def _release_ports(keep=0):
    while len(_reservations) > keep:
        _reservations.pop(0).close()


def find_program(name):
    """A program's path. Its absence skips the test."""
    path = shutil.which(name) or shutil.which(name, path="/usr/sbin:/usr/local/sbin")
    if path is None:
        import pytest

        pytest.skip(f"{name} is not installed")
    return path


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class _Broker:
    """A broker that keeps its port and data across restarts. Entering it starts it."""

    def __init__(self, folder=None, *, port=None):
        self._own_folder = folder is None
        self.folder = Path(folder or tempfile.mkdtemp(prefix=f"{self.name}-"))
        self.folder.mkdir(parents=True, exist_ok=True)
        self.port = port or free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._process = None

    @property
    def pid(self):
        return self._process.pid

    @property
    def log(self):
        return (self.folder / "broker.log").read_text(errors="replace")

    def start(self):
        if self._process is not None and self._process.poll() is None:
            return
        # Otherwise the broker would end with the worker thread that started it.
        on_main_thread = threading.current_thread() is threading.main_thread()
        command = (
            nats_server.dying_with_parent(*self._command()) if on_main_thread else self._command()
        )
        with (self.folder / "broker.log").open("ab") as log:
            self._process = subprocess.Popen(
                command, cwd=self.folder, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )
        deadline = time.monotonic() + 60
        while not all(map(is_listening, self._ports())):
            if self._process.poll() is not None or time.monotonic() > deadline:
                self.kill()
                raise RuntimeError(f"{self.name} did not start:\n{self.log}")
            time.sleep(0.01)

    def _ports(self):
        return [self.port]

    def stop(self):
        if self._process is not None:
            self._process.terminate()
            self._process.send_signal(signal.SIGCONT)
            try:
                self._process.wait(30)
            finally:
                self.kill()

    def kill(self):
        if self._process is not None:
            self._process.kill()
            self._process.wait()

    def restart(self):
        self.stop()
        self.start()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()
        if self._own_folder:
            shutil.rmtree(self.folder)


class Mosquitto(_Broker):
    """Mosquitto on a shipped config. An `extra` line replaces that setting, or is added."""

    name = "mosquitto"

    def __init__(self, folder=None, extra=(), *, port=None, config="mosquitto.conf"):
        self._program = find_program("mosquitto")
        super().__init__(folder, port=port)
        self._extra = extra.splitlines() if isinstance(extra, str) else list(extra)
        self._config = CONFIG / config

    def _ports(self):
        more = [int(line.split()[1]) for line in self._extra if line.startswith("listener ")]
        return [self.port, *more]

    def _command(self):
        text = self._config.read_text().replace("/etc/mosquitto", str(self.folder))
        text = re.sub(r"(?m)^(user|persistence_location) .*", "", text)
        text = re.sub(r"(?m)^listener .*", f"listener {self.port} 127.0.0.1", text, count=1)
        replaced = {line.split()[0] for line in self._extra if line.strip()} - {"listener"}
        lines = [line for line in text.splitlines() if line.partition(" ")[0] not in replaced]
        if os.geteuid() == 0:  # it would become a user who cannot read the test's folder
            lines.insert(0, f"user {getpass.getuser()}")
        path = self.folder / "mosquitto.conf"
        path.write_text("\n".join([*lines, *self._extra, ""]))
        return [self._program, "-c", str(path)]


class Nats(_Broker):
    """nats-server on the embedded broker's config, but reached as any outside broker is."""

    name = "nats"

    def _command(self):
        config = nats_server.write_config(
            self.folder, "127.0.0.1", self.port, credentials=None, access=EmbeddedAccess(8 << 20)
        )
        return [nats_server.find_binary(), "--config", str(config)]


class Proxy:
    """A TCP relay to a loopback port, running in threads from creation until `close`."""

    def __init__(self, target_port):
        self._target = ("127.0.0.1", target_port)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._flowing = threading.Event()
        self._flowing.set()
        self._refusing = False
        self._closed = False
        self._sockets = set()
        self._lock = threading.Lock()
        self._acceptor = threading.Thread(target=self._accept, daemon=True)
        self._acceptor.start()
        self._relays = []

    def silence(self):
        """Pass nothing on, not even a close, until `restore`."""
        self._flowing.clear()

    def cut(self):
        """Close every connection, dropping what it holds, and each new one until `restore`."""
        with self._lock:
            self._refusing = True
            for sock in self._sockets:
                with suppress(OSError):
                    sock.shutdown(socket.SHUT_RDWR)
        self._flowing.set()

    def restore(self):
        self._refusing = False
        self._flowing.set()

    def close(self):
        self._closed = True
        self._acceptor.join()
        self.cut()
        for relay in self._relays:
            relay.join()
        self._listener.close()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def _accept(self):
        while not self._closed:
            if select.select([self._listener], [], [], 0.05)[0]:
                near, _ = self._listener.accept()
                relay = threading.Thread(target=self._relay, args=(near,), daemon=True)
                self._relays.append(relay)
                relay.start()

    def _relay(self, near):
        with near, socket.socket() as far:
            with self._lock:
                if self._refusing or far.connect_ex(self._target):
                    return
                self._sockets |= {near, far}
            back = threading.Thread(target=self._pump, args=(far, near), daemon=True)
            back.start()
            self._pump(near, far)
            back.join()
            with self._lock:
                self._sockets -= {near, far}

    def _pump(self, source, sink):
        with suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(65_536):
                self._flowing.wait()
                sink.sendall(data)
        self._flowing.wait()
        with suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)
