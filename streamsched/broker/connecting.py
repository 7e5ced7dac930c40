"""Opening a connection: the addresses in turn, the protocol version, TLS and credentials."""

import asyncio
import socket
import ssl
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial
from typing import Any

import aiomqtt
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from streamsched.broker.aiomqtt_session import (
    ANSWER_TIMEOUT_S,
    AiomqttSession,
    RetainRefused,
    Unanswered,
    VersionRefused,
)
from streamsched.broker.connection import (
    Connection,
    OnConfirm,
    OnMessage,
)
from streamsched.broker.errors import BrokerError, BrokerRefused, explain
from streamsched.broker.event_loop import require_suitable_loop
from streamsched.broker.hang_ups import HungUp, ProbeForbidden
from streamsched.broker.history import history, in_order_of_promise
from streamsched.broker.liveness import Stalled
from streamsched.broker.overdue import PacketIgnored
from streamsched.broker.terms import MAX_IN_FLIGHT, NEVER_EXPIRES, Quirks
from streamsched.protocol.topics import Topics
from streamsched.settings.addresses import Endpoint
from streamsched.settings.broker import BrokerSettings, endpoints, read_password
from streamsched.settings.credentials import CredentialError, tls_context

_DIAL_TIMEOUT_S = 5
_TRY_MQTT_5_S = 3
# The wait for an answer is shorter if there is another address to try. nats-server itself gives up
# on a request after 5 s.
_ANSWER_WITH_A_CHOICE_S = 5.5
_SLOW_FAILURE_S = 2


@asynccontextmanager
async def connect(
    settings: BrokerSettings,
    *,
    client_id: str,
    on_message: OnMessage,
    on_confirm: OnConfirm | None = None,
    persistent: bool = False,
    will: tuple[str, bytes] | None = None,
    retain_will: bool = True,
    will_delay_s: int = 0,
    prefix: str | None = None,
) -> AsyncIterator[Connection]:
    """Connect to the first address that answers, trying each once.

    `on_message` runs in the socket's callback. For a resumed session it may run before this
    returns. If a callback raises, the connection ends and leaving the block raises that exception.
    The broker publishes `will` unless the block is left without an exception. On MQTT 5 it first
    gives a persistent session `will_delay_s` to come back. Given a `prefix` and several addresses,
    the connection publishes probes under that prefix to notice a server that has stalled.
    """
    require_suitable_loop()
    addresses = endpoints(settings)
    probe_topic = Topics(prefix).probe("_link") if prefix and len(addresses) > 1 else None
    embedded = settings._embedded
    quirks = Quirks()
    if embedded is not None:
        share_window = partial(embedded.keep_order, client_id, rewind=False) if persistent else None
        quirks = Quirks(embedded.max_packet_bytes, True, share_window)
    ignored_at = (history(each, settings.username).ignored_packet.at for each in addresses)
    quirks = quirks._replace(ignored_packet_at=max(filter(None, ignored_at), default=None))

    async def attempt(
        endpoint: Endpoint, *, v5: bool, wait_s: float = ANSWER_TIMEOUT_S, retain: bool = True
    ) -> Connection:
        options = _session_options(v5=v5, persistent=persistent)
        if endpoint.uses_tls:
            options["tls_context"] = await asyncio.to_thread(_tls_context, settings)
        if endpoint.uses_websockets:
            options.update(transport="websockets", websocket_path=endpoint.path or "/mqtt")
        if will is not None:
            delay = _will_delay(will_delay_s) if v5 and will_delay_s else None
            options["will"] = aiomqtt.Will(*will, 1, retain and retain_will, delay)
        options.update(username=settings.username, password=read_password(settings))
        options.update(identifier=client_id, keepalive=settings.keepalive)
        tcp = await _dial(endpoint)
        session = AiomqttSession(tcp, endpoint.host, endpoint.port, wait_s, **options)
        known = history(endpoint, settings.username)
        pace = known.pace if embedded is None else None  # the embedded broker has no rate limit
        connection = Connection(
            session,
            str(endpoint),
            v5=v5,
            on_message=on_message,
            on_confirm=on_confirm,
            quirks=quirks._replace(patience=known.patience, pace=pace),
        )
        try:
            await connection._open(
                settings.keepalive, None if known.forbids_probes else probe_topic
            )
        except RetainRefused:
            if not retain:
                raise
            return await attempt(endpoint, v5=v5, retain=False)
        except HungUp as error:
            if will is not None and retain_will and not v5:
                raise HungUp(f"{error}, and that it allows retained messages") from None
            raise
        return connection

    async def negotiate(endpoint: Endpoint, answer_s: float) -> Connection:
        if settings.mqtt_version != "auto":
            return await attempt(endpoint, v5=settings.mqtt_version == "5", wait_s=answer_s)
        known, ignored = history(endpoint, settings.username), False
        if not known.ignored_mqtt_5.recent:
            wait_s = answer_s if known.spoke_mqtt_5 else _TRY_MQTT_5_S
            try:
                connection = await attempt(endpoint, v5=True, wait_s=wait_s)
                known.spoke_mqtt_5 = True
                return connection
            except (VersionRefused, HungUp):  # some older brokers hang up on MQTT 5
                pass
            except Unanswered:  # others never answer it
                if known.spoke_mqtt_5:
                    raise
                ignored = True
        connection = await attempt(endpoint, v5=False, wait_s=answer_s)
        if ignored:
            known.ignored_mqtt_5.note()
        return connection

    failures: dict[Endpoint, BrokerError] = {}
    while untried := [each for each in addresses if each not in failures]:
        if embedded is not None and persistent:
            await embedded.keep_order(client_id, rewind=True)
        # The address is chosen after that wait, because another connection may have found a stalled
        # address in the meantime.
        endpoint = in_order_of_promise(untried, settings.username)[0]
        answer_s = _ANSWER_WITH_A_CHOICE_S if len(untried) > 1 else ANSWER_TIMEOUT_S
        known, started = history(endpoint, settings.username), time.monotonic()
        try:
            connection = await negotiate(endpoint, answer_s)
            known.stalled.at = None
            break
        except BrokerError as error:
            failures[endpoint] = error
            if time.monotonic() - started > _SLOW_FAILURE_S:
                known.stalled.note()
        except asyncio.CancelledError:
            known.stalled.note()  # the caller timed out while waiting for this address
            raise
        except CredentialError as error:
            failures[endpoint] = BrokerRefused(str(error))
    else:
        hopeless = all(isinstance(error, BrokerRefused) for error in failures.values())
        causes = "; ".join(f"{endpoint}: {error}" for endpoint, error in failures.items())
        raise (BrokerRefused if hopeless else BrokerError)(f"cannot connect to {causes}")

    politely = False
    try:
        yield connection
        politely = True
    finally:
        if connection.lost.done():
            reason = connection.lost.result()
            known.forbids_probes |= isinstance(reason, ProbeForbidden)
            if isinstance(reason, Stalled):
                known.stalled.note()
            if isinstance(reason, PacketIgnored):
                known.note_ignored_packet(connection.peak_rate)
        await connection._close(politely=politely)


def _will_delay(seconds: int) -> Properties:
    properties = Properties(PacketTypes.WILLMESSAGE)  # type: ignore[no-untyped-call]
    properties.WillDelayInterval = seconds
    return properties


def _session_options(*, v5: bool, persistent: bool) -> dict[str, Any]:
    if not v5:
        return {"protocol": aiomqtt.ProtocolVersion.V311, "clean_session": not persistent}
    properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
    properties.ReceiveMaximum = MAX_IN_FLIGHT
    if persistent:
        properties.SessionExpiryInterval = NEVER_EXPIRES
    return {
        "protocol": aiomqtt.ProtocolVersion.V5,
        "clean_start": not persistent,
        "properties": properties,
    }


def _tls_context(settings: BrokerSettings) -> ssl.SSLContext:
    context = tls_context(settings.ca_file, settings.cert_file, settings.key_file)
    if settings.tls_insecure:
        context.check_hostname = False
        context.verify_mode = ssl.CERT_NONE
    return context


async def _dial(endpoint: Endpoint) -> socket.socket:
    """Open TCP on the event loop, where it can be cancelled. paho would block a thread instead."""
    loop = asyncio.get_running_loop()
    try:
        found = await loop.getaddrinfo(endpoint.host, endpoint.port, type=socket.SOCK_STREAM)
    except OSError as error:
        raise explain(error) from None
    failure = OSError("the host has no address")
    for family, kind, protocol, _, address in found:
        try:
            return await _dial_address(socket.socket(family, kind, protocol), address)
        except OSError as error:
            failure = error
    raise explain(failure)


async def _dial_address(tcp: socket.socket, address: tuple[Any, ...]) -> socket.socket:
    try:
        tcp.setblocking(False)
        tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        async with asyncio.timeout(_DIAL_TIMEOUT_S):
            await asyncio.get_running_loop().sock_connect(tcp, address)
    except BaseException:
        tcp.close()
        raise
    return tcp
