"""Runs one engine against its journal and its MQTT session, through any number of connections."""

import asyncio
import secrets
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from typing import Self

from streamsched import log
from streamsched.broker import BrokerError, BrokerRefused, Connection, Incoming, backoff, connect
from streamsched.engine.engine import Engine
from streamsched.engine.state.messages import Answer
from streamsched.errors import StreamschedError
from streamsched.journal.interface import Journal
from streamsched.journal.store import Store
from streamsched.node.broker_notices import BrokerNotices
from streamsched.node.history import History
from streamsched.node.host import AsyncioHost
from streamsched.node.loop import Loop
from streamsched.node.peers import NotTaken, Unanswered
from streamsched.node.presence import Presence
from streamsched.node.timings import Timings
from streamsched.settings.broker import BrokerSettings
from streamsched.settings.lanes import EngineSettings

ANSWER_TIMEOUT_S = 30.0

_DRAIN_S = 3.0
_SETTLE_S = 1.0
_STEADY_S = 5.0
# For each second of keepalive, a dead connection can go unnoticed for this long.
_UNNOTICED_NS = 1_500_000_000


@dataclass(frozen=True, slots=True)
class Session:
    broker: BrokerSettings
    client_id: str
    filters: list[str]
    presence: Presence | None = None
    look_for_rivals: bool = False


async def recover_engine(
    settings: EngineSettings, store: Store, owns: Callable[[str], bool] = lambda lane: True
) -> Engine:
    tables, run, serial = await store.load(), secrets.token_hex(6), count(1)
    # Recovery runs on a thread, so that health checks are answered and leases renewed meanwhile.
    return await asyncio.to_thread(
        Engine, settings, tables, time.time_ns(), lambda: f"{run}-{next(serial)}", owns
    )


class Runner:
    def __init__(
        self,
        engine: Engine,
        history: History,
        store: Store,
        session: Session,
        timings: Timings,
        entitled: Callable[[], bool],
    ) -> None:
        self.engine = engine
        self.history = history
        self.store = store
        self.connected = False
        self.ready = asyncio.Event()
        self.notices = BrokerNotices(session.client_id, ran_before=engine.had_session)
        self._session = session
        self._host = AsyncioHost()
        self._loop = Loop(engine, store, self._host, timings, entitled)
        self._stopping = asyncio.Event()
        self._overflowed = False

    @classmethod
    async def recover(
        cls,
        settings: EngineSettings,
        journal: Journal,
        session: Session,
        timings: Timings,
        owns: Callable[[str], bool] = lambda lane: True,
        entitled: Callable[[], bool] = lambda: True,
    ) -> Self:
        engine = await recover_engine(settings, store := Store(journal), owns)
        history = await asyncio.to_thread(History, engine.lanes.open, time.monotonic_ns())
        return cls(engine, history, store, session, timings, entitled)

    def reload(self, settings: EngineSettings) -> list[str]:
        return self._loop.reload(settings)

    def stop(self) -> None:
        """Have `run` finish what it has taken in, and return."""
        self._stopping.set()
        self._host.wake_at(0)

    async def request(self, lane: str, channel: str, body: bytes) -> Answer:
        """Handle a message as if the broker had brought it. This returns once that is stored."""
        engine, changes = self.engine, self.engine.context.changes
        if self._stopping.is_set():
            raise NotTaken("the lane is stopping or moving")
        if not self.connected:
            raise NotTaken("the broker is away")
        # Half the inbox is left for the broker's messages, which cannot be refused so cheaply.
        if 2 * engine.inbox.bytes >= engine.settings.limits.max_incoming_bytes:
            raise NotTaken("too many messages are waiting to be read")
        message = self._loop.receive_direct(engine.context.topics.of(lane, channel), body)

        def stored() -> Answer | None:
            answer = message.answer
            return answer if answer and answer.batch <= changes.stored else None

        with suppress(StreamschedError):  # `run` raises it too
            await self._host.until(stored, ANSWER_TIMEOUT_S)
        if answer := stored():
            return answer
        raise Unanswered("the lane stopped, or did not answer in time")

    async def run(self) -> None:
        """Work until stopped. A failed journal, or a refusal before the first success, raises."""
        host, loop = self._host, self._loop
        host.run(loop.turn)
        try:
            await self._stay_connected()
            await host.until(lambda: loop.settled, _DRAIN_S)
            loop.stop_working()
            await host.until(lambda: loop.committer.settled)
        finally:
            self._stopping.set()
            await host.close()

    async def _stay_connected(self) -> None:
        delays, reported = backoff(), None
        while not self._stopping.is_set():
            started = time.monotonic()
            try:
                await self._until_stopped(asyncio.create_task(self._connection()))
            except BrokerError as error:
                if isinstance(error, BrokerRefused) and not self.ready.is_set():
                    raise
                if self.connected or str(error) != reported:
                    log.warning("broker.unavailable", cause=(reported := str(error)))
                if self.connected and time.monotonic() - started > _STEADY_S:
                    delays = backoff()
            finally:
                was_connected, self.connected = self.connected, False
            if was_connected:
                self._loop.disconnected(self._session.broker.keepalive * _UNNOTICED_NS)
            await self._host.until(self._stopping.is_set, next(delays))

    async def _until_stopped(self, connection: asyncio.Task[None]) -> None:
        """Wait for a connection to end. On `stop`, one that is still being made is given up."""
        stopping = asyncio.create_task(self._host.until(self._stopping.is_set))
        try:
            await asyncio.wait([connection, stopping], return_when=asyncio.FIRST_COMPLETED)
            if self.connected or connection.done():
                await connection
        finally:
            stopping.cancel()
            connection.cancel()
            await asyncio.gather(stopping, connection, return_exceptions=True)

    async def _connection(self) -> None:
        session, presence = self._session, self._session.presence
        if presence and session.look_for_rivals:
            await presence.require_alone(session.broker, session.client_id)
        self._overflowed = False
        async with connect(
            session.broker,
            client_id=session.client_id,
            on_message=self._on_message,
            on_confirm=self._loop.confirmed,
            persistent=True,
            will=(presence.topic, presence.message(online=False)) if presence else None,
            prefix=self.engine.settings.prefix,
        ) as connection:
            self.notices.connected(connection.terms)
            intake = self.engine.intake
            connection.unsubscribe(intake.obsolete)
            await connection.subscribe([*session.filters, *intake.filters])
            intake.obsolete.clear()
            if presence:
                await connection.subscribe([presence.probe_topic], qos=0)
                online = presence.roster(connection, self.engine.lanes.open)
                await connection.send(presence.topic, online, retain=True)
            connection.lost.add_done_callback(lambda _: self._host.wake_at(0))
            log.info("broker.connected", address=connection.address, client_id=session.client_id)
            self.connected = True
            self._loop.connected(connection, connection.terms.max_packet_bytes)
            await self._serve(connection)
            if presence:
                with suppress(TimeoutError):
                    async with asyncio.timeout(_SETTLE_S):
                        offline = presence.message(online=False)
                        await connection.send(presence.topic, offline, retain=True)

    async def _serve(self, connection: Connection) -> None:
        """Serve until `stop` is called, and then until what was taken in has been answered."""
        engine, stopping, presence = self.engine, self._stopping.is_set, self._session.presence

        async def until(condition: Callable[[], object], timeout_s: float | None = None) -> None:
            await self._host.until(lambda: connection.lost.done() or condition(), timeout_s)
            if connection.lost.done():
                raise connection.lost.result()

        def all_answered() -> bool:
            return self._loop.settled and engine.outbox.drained and not engine.inbox.bytes

        def must_leave() -> bool:
            return stopping() or (self._overflowed and not engine.inbox.bytes)

        def roster_is_due() -> bool:
            return presence is not None and presence.roster_is_due(engine.lanes.open)

        # A script that is told "ready" can then read the statuses, and its jobs are not taken
        # for part of the broker's backlog.
        await until(lambda: all_answered() and engine.lanes.statuses.due_ns is None, _SETTLE_S)
        await until(lambda: stopping() or engine.absence.since_ns is None)
        self.ready.set()
        while not must_leave():
            await until(lambda: must_leave() or roster_is_due())
            self._tell_roster(connection)
        if not stopping():
            await until(lambda: self._loop.settled, _SETTLE_S)
            raise BrokerError("reconnecting, to be sent again what did not fit in memory")
        self._loop.stop_dispatching()
        await until(all_answered, _DRAIN_S)

    def _tell_roster(self, connection: Connection) -> None:
        """This uses QoS 0, so it does not have to wait for room in the broker's window."""
        if (presence := self._session.presence) and not self._stopping.is_set():
            online = presence.roster(connection, self.engine.lanes.open)
            connection.publish(presence.topic, online, retain=True, qos=0)

    def _on_message(self, connection: Connection, incoming: Incoming) -> None:
        engine, presence = self.engine, self._session.presence
        if presence and incoming.topic == presence.probe_topic:
            self._tell_roster(connection)
        elif self._overflowed or self._stopping.is_set():
            pass  # Unacknowledged, so the broker keeps it for the next connection.
        elif engine.inbox.bytes >= engine.settings.limits.max_incoming_bytes:
            log.warning("message.overflow", qos=incoming.qos)
            self._overflowed = True
        else:
            token = connection, incoming
            self._loop.receive(
                incoming.topic,
                incoming.payload,
                token,
                incoming.properties,
                retained=incoming.retained,
            )
