"""The embedded broker: a nats-server process that lives exactly as long as the service."""

import asyncio
import re
import sys
from collections import deque
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from streamsched import log
from streamsched.broker.retries import backoff
from streamsched.embedded import nats_server
from streamsched.embedded.nats_sessions import EmbeddedAccess
from streamsched.embedded.server_log import ServerLog
from streamsched.errors import StreamschedError
from streamsched.settings.addresses import is_loopback, join_address, split_address
from streamsched.settings.broker import BrokerSettings, endpoints, read_password
from streamsched.text import shorten

_START_TIMEOUT_S = 120  # the server reads all stored messages before it is ready
_START_COMPLAINTS = 10
_STOP_TIMEOUT_S = 5
_LAST_WORDS = 400
_PREDECESSOR_TIMEOUT_S = 3
_ADMIN_LISTENING = re.compile(r"Listening for client connections on \S+:(\d+)")
_LISTENING = re.compile(r"Listening for MQTT clients on \S+:(\d+)")


class _PortTaken(StreamschedError):
    pass


def sign_in(settings: BrokerSettings) -> tuple[str, str] | None:
    """The username and password that clients must give. Raises if the broker would be unsafe."""
    host, _ = split_address(settings.listen)
    password = read_password(settings)
    if settings.username and not password:
        raise StreamschedError("the embedded broker needs a password to go with its username")
    credentials = (settings.username, password) if settings.username and password else None
    if not (credentials or is_loopback(host) or settings.allow_anonymous):
        raise StreamschedError(
            f"listening on {settings.listen} would let anyone on the network send jobs: "
            "set username and password, or allow_anonymous"
        )
    return credentials


@asynccontextmanager
async def embedded_broker(
    settings: BrokerSettings, folder: Path, *, max_message_bytes: int, filters: Iterable[str] = ()
) -> AsyncIterator[BrokerSettings]:
    """Run a broker at `settings.listen`, storing in `folder`. Yields the settings to reach it.

    The broker is configured so that one session can subscribe to all of `filters`.
    """
    host, port = split_address(settings.listen)
    credentials = sign_in(settings)
    access = EmbeddedAccess(nats_server.max_packet_bytes(max_message_bytes), filters, folder)
    binary = await asyncio.to_thread(nats_server.usable_binary)
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = (folder / "broker.lock").open("ab")
    except OSError as error:
        raise StreamschedError(f"cannot keep broker data in {folder}: {error.strerror}") from None
    with lock:
        await _take_lock(lock, folder)
        sync_always = settings.embedded_sync == "always"
        server = _Server(binary, folder, host, port, credentials, access, lock, sync_always)
        try:
            await server.start_patiently()
            supervisor = asyncio.create_task(server.keep_running())
            try:
                listen = join_address(host, server.port)
                local = settings.model_copy(update={"broker": (), "listen": listen})
                local._embedded = access
                url = str(endpoints(local)[0])
                yield local.model_copy(update={"broker": (url,), "mqtt_version": "3.1.1"})
            finally:
                supervisor.cancel()
                await asyncio.wait([supervisor])
        finally:
            await server.stop()


async def _take_lock(lock: BinaryIO, folder: Path) -> None:
    """Lock the folder. nats-server inherits the lock, so this also waits for an old one to exit."""
    if sys.platform == "win32":
        return
    import fcntl

    for _ in range(_PREDECESSOR_TIMEOUT_S * 50):
        with suppress(BlockingIOError):
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return
        await asyncio.sleep(0.02)
    raise StreamschedError(f"another service is using {folder}; give each its own --data")


class _Server:
    def __init__(
        self,
        binary: str,
        folder: Path,
        host: str,
        port: int,
        credentials: tuple[str, str] | None,
        access: EmbeddedAccess,
        lock: BinaryIO,
        sync_always: bool,
    ) -> None:
        self.port = port
        self._binary = binary
        self._folder = folder
        self._host = host
        self._credentials = credentials
        self._access = access
        self._lock = lock
        self._sync_always = sync_always
        self._log = ServerLog()
        self._process: asyncio.subprocess.Process | None = None

    async def start_patiently(self) -> None:
        """Start, with one retry: an old server may release the lock just before its port."""
        with suppress(_PortTaken):
            await self._start()
            return
        await asyncio.sleep(0.3)
        await self._start()

    async def keep_running(self) -> None:
        while True:
            last_words = ""
            async for line in self._log_lines():
                self._log.relay(last_words := line)
            log.warning("broker.embedded_stopped", last_words=shorten(last_words, _LAST_WORDS))
            for delay_s in backoff():
                await asyncio.sleep(delay_s)
                try:
                    await self._start()
                    break
                except StreamschedError as error:
                    log.error("broker.embedded_failed", cause=error)

    async def stop(self) -> None:
        if (process := self._process) is None:
            return
        try:
            if process.returncode is None and not (process.stderr and process.stderr.at_eof()):
                with suppress(ProcessLookupError):
                    process.terminate()
            with suppress(TimeoutError):
                async with asyncio.timeout(_STOP_TIMEOUT_S):
                    await process.communicate()
        finally:
            if process.returncode is None:
                with suppress(ProcessLookupError):
                    process.kill()
                await process.communicate()
            self._process = None
            (self._folder / "nats.conf").unlink(missing_ok=True)

    async def _start(self) -> None:
        await self.stop()
        complaints = deque(["it gave no reason"], maxlen=_START_COMPLAINTS)
        try:
            await self._spawn()
            async with asyncio.timeout(_START_TIMEOUT_S):
                async for line in self._log_lines():
                    if listening := _LISTENING.search(line):
                        self.port = int(listening[1])  # a restart must use the same port
                    elif listening := _ADMIN_LISTENING.search(line):
                        self._access.admin_port = int(listening[1])
                    elif line.endswith("Server is ready"):
                        for complaint in complaints:  # it may have repaired damage, for example
                            self._log.relay(complaint)
                        return
                    elif "[INF]" not in line:
                        complaints.append(line)
        except TimeoutError:
            complaints.append(f"it was not ready in {_START_TIMEOUT_S} s")
        except OSError as error:
            complaints.append(str(error))
        complaint = complaints[-1]
        if "address already in use" in complaint or "Only one usage" in complaint:
            raise _PortTaken(
                f"{(address := join_address(self._host, self.port))} is already in use. If a "
                f"broker runs there, use it with --broker mqtt://{address}; "
                "otherwise choose another port with --listen"
            )
        raise StreamschedError(f"the embedded broker did not start: {complaint}")

    async def _spawn(self) -> None:
        config = nats_server.write_config(
            self._folder,
            self._host,
            self.port,
            credentials=self._credentials,
            access=self._access,
            sync_always=self._sync_always,
        )
        self._process = await asyncio.create_subprocess_exec(
            *nats_server.dying_with_parent(self._binary, "--config", str(config)),
            stdin=asyncio.subprocess.DEVNULL,
            stdout=asyncio.subprocess.DEVNULL,
            stderr=asyncio.subprocess.PIPE,
            pass_fds=() if sys.platform == "win32" else (self._lock.fileno(),),
            # Ctrl-C must reach only the service, which still needs the broker while it shuts down.
            start_new_session=True,
        )

    async def _log_lines(self) -> AsyncIterator[str]:
        """The server's log, until it exits."""
        assert self._process is not None and self._process.stderr is not None
        stream = self._process.stderr
        while not stream.at_eof():
            with suppress(ValueError):  # a line too long to keep
                if line := (await stream.readline()).decode(errors="replace").strip():
                    yield line
