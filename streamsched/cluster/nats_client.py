"""A connection to any one server of a NATS cluster, and the few JetStream calls made on it.

No call here uses a consumer, which would live on one server and have to be healed after faults.
"""

import asyncio
import base64
import hashlib
import json
import random
import ssl
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import Any, NamedTuple

from nats import errors
from nats.aio.client import Client
from nats.aio.msg import Msg

from streamsched.errors import StreamschedError
from streamsched.journal.interface import JournalError
from streamsched.settings.cluster import ClusterSettings, uses_tls
from streamsched.settings.credentials import CredentialError, read_password, tls_context

_LEAST_VERSION = (2, 11)  # the first that gives a stream's messages in batches
_TIMEOUT_S = 1.0
_SLOW_TIMEOUT_S = 5.0
# A server can be running but cut off from its peers. After requests have failed for this long, the
# client moves to another server.
_PATIENCE_S = 2.0
_BATCH = {"batch": 2000, "max_bytes": 4 * 2**20}
_NOT_FOUND = (10014, 10037, 10059)
_WRONG_SEQUENCE = 10071
_WRITE_IN_FLIGHT = 10164
_NOT_CLUSTERED = 10074


class Unavailable(JournalError):
    """NATS gave no useful answer. What was asked may or may not have been done."""


class WriteConflict(JournalError):
    """Someone else wrote first."""


class _WriteInFlight(WriteConflict):
    """An earlier write has no quorum yet. On a leader that is cut off, it never will."""


class ClusterError(StreamschedError):
    """Something that waiting will not cure."""


class Stored(NamedTuple):
    subject: str
    sequence: int
    headers: dict[str, str]
    body: bytes


def storage_name(prefix: str) -> str:
    """The start of the names of a prefix's stream and bucket. It differs for each prefix."""
    if "/" not in prefix:
        return prefix
    return f"{prefix.replace('/', '_')[:64]}_{hashlib.sha256(prefix.encode()).hexdigest()[:8]}"


class NatsClient:
    def __init__(self, settings: ClusterSettings) -> None:
        self._settings = settings
        self._urls = random.sample(settings.cluster, len(settings.cluster))
        self._client: Client | None = None
        self._connecting = asyncio.Lock()
        self._ever_connected = False
        # Reads (False) and writes (True) are timed separately, because a leader that is cut off
        # still answers reads.
        self._failing_since: dict[bool, float] = {}

    @property
    def current(self) -> Client | None:
        """The connection, if there is one now. Only the calls below make a new one."""
        return self._client if self._client and self._client.is_connected else None

    async def max_payload_bytes(self) -> int:
        return (await self._connected()).max_payload

    async def version(self) -> tuple[int, int]:
        return _version(await self._connected())

    async def api(self, call: str, *, slow: bool = False, **request: Any) -> dict[str, Any] | None:
        """The answer, or None if the stream, consumer or message does not exist."""
        body = json.dumps(request).encode() if request else b""
        timeout_s = _SLOW_TIMEOUT_S if slow else _TIMEOUT_S
        return await self._request(f"$JS.API.{call}", body, None, timeout_s)

    async def put(self, subject: str, body: bytes, after: int, headers: dict[str, str]) -> int:
        """Store a message only if the subject's last one is at sequence `after` (0 for none)."""
        headers = {**headers, "Nats-Expected-Last-Subject-Sequence": str(after)}
        if (answer := await self._request(subject, body, headers, _TIMEOUT_S)) is None:
            raise Unavailable(f"no stream stores {subject}")
        return int(answer["seq"])

    async def get(self, stream: str, **which: Any) -> Stored | None:
        """One message, from the stream's leader."""
        if (answer := await self.api(f"STREAM.MSG.GET.{stream}", **which)) is None:
            return None
        message = answer["message"]
        lines = base64.b64decode(message.get("hdrs", "")).decode().splitlines()[1:]
        headers = {key: value.strip() for key, _, value in (x.partition(":") for x in lines if x)}
        body = base64.b64decode(message.get("data", ""))
        return Stored(message["subject"], message["seq"], headers, body)

    async def batch(self, stream: str, subject: str, start: int) -> list[Stored]:
        """A subject's next messages, from any replica, which may be behind the leader."""
        client, found = await self._connected(), list[Stored]()
        ended = asyncio.Event()

        async def collect(message: Msg) -> None:
            headers = message.headers or {}
            if "Status" in headers or "Nats-Sequence" not in headers:
                ended.set()
            else:
                found.append(Stored(subject, int(headers["Nats-Sequence"]), headers, message.data))

        request = json.dumps({"seq": start, "next_by_subj": subject, **_BATCH}).encode()
        with _explained():
            inbox = client.new_inbox()
            subscription = await client.subscribe(inbox, cb=collect)
            try:
                await client.publish(f"$JS.API.DIRECT.GET.{stream}", request, reply=inbox)
                with suppress(TimeoutError):
                    async with asyncio.timeout(_PATIENCE_S):
                        await ended.wait()
            finally:
                await subscription.unsubscribe()
        return found[:]

    async def close(self) -> None:
        client, self._client = self._client, None
        if client is not None:
            await _close(client)

    async def _request(
        self, subject: str, body: bytes, headers: dict[str, str] | None, timeout_s: float
    ) -> dict[str, Any] | None:
        client = await self._connected()
        writing, started = headers is not None, time.monotonic()
        try:
            with _explained():
                reply = await client.request(subject, body, timeout_s, headers=headers)
            answer = _read_answer(reply.data)
        except (Unavailable, _WriteInFlight):
            if client is self._client:
                since = self._failing_since.setdefault(writing, started)
                if time.monotonic() - since > _PATIENCE_S:
                    await self.close()
            raise
        self._failing_since.pop(writing, None)
        return answer

    async def _connected(self) -> Client:
        async with self._connecting:
            if self._client is None or not self._client.is_connected:
                await self.close()
                self._client = await self._connect()
                self._ever_connected, self._failing_since = True, {}
            return self._client

    async def _connect(self) -> Client:
        failures: dict[str, StreamschedError] = {}
        for _ in self._urls[:]:
            self._urls.append(url := self._urls.pop(0))
            try:
                return await _dial(url, self._settings)
            except (Unavailable, ClusterError) as error:
                failures[url] = error
        refused = all(isinstance(error, ClusterError) for error in failures.values())
        causes = "; ".join(f"{url}: {error}" for url, error in sorted(failures.items()))
        kind = ClusterError if refused and not self._ever_connected else Unavailable
        raise kind(f"cannot connect to {causes}")


@asynccontextmanager
async def open_nats(settings: ClusterSettings) -> AsyncIterator[NatsClient]:
    nats = NatsClient(settings)
    try:
        yield nats
    finally:
        await nats.close()


def _read_answer(body: bytes) -> dict[str, Any] | None:
    answer: dict[str, Any] = json.loads(body)
    if not (error := answer.get("error")):
        return answer
    if (code := error.get("err_code")) in _NOT_FOUND:
        return None
    if code == _NOT_CLUSTERED:
        raise ClusterError("this NATS server is not in a cluster; set cluster_replicas = 1")
    kind = {_WRONG_SEQUENCE: WriteConflict, _WRITE_IN_FLIGHT: _WriteInFlight}.get(code, Unavailable)
    raise kind(f"JetStream says: {error.get('description')}")


@contextmanager
def _explained() -> Iterator[None]:
    task = asyncio.current_task()
    assert task is not None
    cancellations = task.cancelling()
    try:
        yield
    except errors.MaxPayloadError:
        raise ClusterError("a record is larger than the NATS servers' max_payload") from None
    except (errors.Error, OSError):
        raise Unavailable("JetStream does not answer; it may have no quorum") from None
    finally:
        # nats-py can swallow a cancellation that comes together with an answer.
        if task.cancelling() > cancellations:
            raise asyncio.CancelledError


async def _dial(url: str, settings: ClusterSettings) -> Client:
    client, causes = Client(), list[Exception]()

    async def note(error: Exception) -> None:
        causes[:] = [error]

    password, tls = await asyncio.to_thread(_credentials, settings)
    try:
        with _explained():
            await client.connect(
                url,
                user=settings.cluster_username,
                password=password,
                tls=tls,
                name="streamsched",
                allow_reconnect=False,
                max_reconnect_attempts=1,
                reconnect_time_wait=0,
                connect_timeout=1,
                error_cb=note,
            )
        if (version := _version(client)) < _LEAST_VERSION:
            raise ClusterError(
                "it is nats-server {}.{}, and a cluster needs {}.{} or newer".format(
                    *version, *_LEAST_VERSION
                )
            )
    except BaseException as error:
        failure = _diagnose(causes[0]) if causes and isinstance(error, Unavailable) else error
        await _close(client)
        raise failure from None
    return client


def _version(client: Client) -> tuple[int, int]:
    version = client.connected_server_version
    return version.major, version.minor


def _diagnose(cause: Exception) -> StreamschedError:
    if isinstance(cause, ssl.SSLCertVerificationError):
        return ClusterError(
            f"its certificate is not trusted ({cause.verify_message}); check cluster_ca_file"
        )
    if isinstance(cause, ssl.SSLError) and "ALERT" in str(cause.reason):
        return ClusterError(f"it refused TLS ({cause.reason}); check cluster_cert_file")
    if isinstance(cause, errors.SecureConnWantedError):
        return ClusterError("it does not offer TLS")
    if "authorization violation" in str(cause).lower():
        return ClusterError("it refused the credentials; check cluster_username and its password")
    return Unavailable(str(cause) or "no answer")


async def _close(client: Client) -> None:
    # Closing waits for unsent bytes, which a silent server never takes.
    with suppress(errors.Error, OSError):
        async with asyncio.timeout(_TIMEOUT_S):
            await client.close()


def _credentials(settings: ClusterSettings) -> tuple[str | None, ssl.SSLContext | None]:
    files = settings.cluster_ca_file, settings.cluster_cert_file, settings.cluster_key_file
    try:
        return (
            read_password(settings.cluster_password, settings.cluster_password_file, "cluster_"),
            tls_context(*files, "cluster_") if uses_tls(settings) else None,
        )
    except CredentialError as error:
        raise ClusterError(str(error)) from None
