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
from streamsched.engine.clock import earliest
from streamsched.engine.engine import Engine, Letter
from streamsched.engine.outbox import Outgoing
from streamsched.journal.interface import Journal
from streamsched.journal.store import Store
from streamsched.node.pipeline import Pipeline
from streamsched.node.presence import Presence
from streamsched.node.timings import Timings
from streamsched.protocol.times import MILLISECOND_NS, SECOND_NS
from streamsched.settings.broker import BrokerSettings
from streamsched.settings.lanes import EngineSettings

# The event loop's timers may be a millisecond late, so the last stretch is a plain sleep.
_EARLY_WAKE_NS = 3 * MILLISECOND_NS // 2
# Timers ignore steps of the wall clock, so look at it now and then while anything is due.
_LONGEST_WAIT_NS = SECOND_NS // 2
_DRAIN_S = 3.0
_SETTLE_S = 1.0
_STEADY_S = 5.0


@dataclass(frozen=True, slots=True)
class Session:
    broker: BrokerSettings
    client_id: str
    filters: list[str]
    presence: Presence | None = None
    look_for_rivals: bool = False


class Runner:
    def __init__(self, engine: Engine, store: Store, session: Session, timings: Timings) -> None:
        self.engine = engine
        self.store = store
        self.connected = False
        self.ready = asyncio.Event()
        self._session = session
        self._pipeline = Pipeline(engine, store, time.time_ns, _acknowledge, timings)
        self._stopping = asyncio.Event()
        self._wake: asyncio.Future[None] | None = None
        self._overflowed = False
        self._probed = False

    @classmethod
    async def recover(
        cls,
        settings: EngineSettings,
        journal: Journal,
        session: Session,
        timings: Timings,
        owns: Callable[[str], bool] = lambda lane: True,
    ) -> Self:
        store, run, serial = Store(journal), secrets.token_hex(6), count(1)
        tables = await store.load()
        # On a thread, so that health checks are answered and leases renewed meanwhile.
        engine = await asyncio.to_thread(
            Engine, settings, tables, time.time_ns(), lambda: f"{run}-{next(serial)}", owns
        )
        return cls(engine, store, session, timings)

    def stop(self) -> None:
        """Have `run` finish what it has taken in, and return."""
        self._stopping.set()
        self._rouse()

    async def run(self) -> None:
        """Work until stopped. A failed journal, or a refusal before the first success, raises."""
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
                if self.connected:
                    self.connected = False
                    self._pipeline.delivery.disconnected()
            await self._save_all()
            with suppress(TimeoutError):
                async with asyncio.timeout(next(delays)):
                    await self._stopping.wait()

    async def _until_stopped(self, connection: asyncio.Task[None]) -> None:
        """A connection that is up ends by itself on `stop`; one still being made is given up."""
        stopping = asyncio.create_task(self._stopping.wait())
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
            on_confirm=self._on_confirm,
            persistent=True,
            will=(presence.topic, presence.message(online=False)) if presence else None,
        ) as connection:
            await connection.subscribe(session.filters)
            if presence:
                await connection.subscribe([presence.probe_topic], qos=0)
                await connection.send(presence.topic, presence.message(online=True), retain=True)
            connection.lost.add_done_callback(lambda _: self._rouse())
            log.info("broker.connected", address=connection.address, client_id=session.client_id)
            self.connected = True
            self._pipeline.delivery.connected(time.time_ns())
            await self._serve(connection)
            await self._drain(connection)
            if presence:
                with suppress(TimeoutError):
                    async with asyncio.timeout(_SETTLE_S):
                        await connection.send(
                            presence.topic, presence.message(online=False), retain=True
                        )

    async def _serve(self, connection: Connection) -> None:
        engine, presence = self.engine, self._session.presence
        settled = time.monotonic() + _SETTLE_S
        while not self._stopping.is_set():
            await self._turn(connection)
            # Waiting for the first statuses to land lets a script read them as soon as it is told.
            if not self.ready.is_set() and (
                (engine.outbox.drained and engine.report_ns != 0) or time.monotonic() > settled
            ):
                self.ready.set()
            if self._probed and presence:
                self._probed = False
                connection.publish(presence.topic, presence.message(online=True), retain=True)
            if self._overflowed and not engine.inbox_bytes:
                raise BrokerError("reconnecting, to be sent again what did not fit in memory")
            await self._idle(connection)

    async def _drain(self, connection: Connection) -> None:
        engine = self.engine
        engine.context.dispatching = False
        until = time.monotonic() + _DRAIN_S
        while (engine.inbox_bytes or not engine.outbox.drained) and time.monotonic() < until:
            await self._turn(connection)
            await self._idle(connection)

    async def _save_all(self) -> None:
        """Store what was taken in, since a broker that has crashed will not send it again."""
        until = time.monotonic() + _DRAIN_S
        await self._pipeline.turn(None, save_all=True)
        while self.engine.can_read and time.monotonic() < until:
            await self._pipeline.turn(None, save_all=True)
            await asyncio.sleep(0)

    async def _turn(self, connection: Connection) -> None:
        if connection.lost.done():
            raise connection.lost.result()
        await self._pipeline.turn(connection)

    async def _idle(self, connection: Connection) -> None:
        """Let the event loop run until there is work, and wake exactly at the start of a slot."""
        pipeline = self._pipeline
        tick_ns = pipeline.next_tick_ns()
        wake_ns = earliest(pipeline.next_work_ns(connection), tick_ns and tick_ns - _EARLY_WAKE_NS)
        wait_ns = _LONGEST_WAIT_NS if wake_ns is None else wake_ns - time.time_ns()
        if wait_ns <= 0 or connection.lost.done() or self._probed:
            await asyncio.sleep(0)
        else:
            loop = asyncio.get_running_loop()
            self._wake = loop.create_future()
            timer = loop.call_later(min(wait_ns, _LONGEST_WAIT_NS) / SECOND_NS, self._rouse)
            try:
                await self._wake
            finally:
                timer.cancel()
        if tick_ns is not None and 0 < tick_ns - time.time_ns() <= _EARLY_WAKE_NS:
            work_ns, now_ns = pipeline.next_work_ns(connection), time.time_ns()
            if work_ns is None or work_ns > now_ns:
                time.sleep(max(0, min(tick_ns - now_ns, _EARLY_WAKE_NS)) / SECOND_NS)

    def _rouse(self) -> None:
        if self._wake is not None and not self._wake.done():
            self._wake.set_result(None)

    def _on_message(self, connection: Connection, incoming: Incoming) -> None:
        engine, presence = self.engine, self._session.presence
        if presence and incoming.topic == presence.probe_topic:
            self._probed = True
        elif incoming.retained:
            log.warning("message.retained_ignored", topic=incoming.topic)
            connection.ack(incoming)
        elif self._overflowed or self._stopping.is_set():
            pass  # Unacknowledged, so the broker keeps it for the next connection.
        elif engine.inbox_bytes >= engine.settings.limits.max_incoming_bytes:
            log.warning("message.overflow", qos=incoming.qos)
            self._overflowed = True
        else:
            token = (connection, incoming)
            engine.receive(Letter(incoming.topic, incoming.payload, time.time_ns(), token))
        self._rouse()

    def _on_confirm(self, message: Outgoing | None, refusal: str | None) -> None:
        if message is not None:
            self._pipeline.delivery.confirmed(message, refusal)
            self._rouse()


def _acknowledge(token: tuple[Connection, Incoming]) -> None:
    token[0].ack(token[1])
