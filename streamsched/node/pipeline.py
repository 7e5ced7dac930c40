"""One turn of the service: decide, commit, and only then publish and acknowledge.

A turn is kept short, and work that can wait stays clear of the start of the next slot.
"""

from collections.abc import Callable
from typing import Any, Protocol

from streamsched.engine.clock import earliest
from streamsched.engine.delivery import Delivery
from streamsched.engine.engine import Batch, Engine
from streamsched.engine.quarantine import Poisoned
from streamsched.journal.store import Store
from streamsched.node.timings import Timings
from streamsched.protocol.times import MILLISECOND_NS, SECOND_NS

_SLICE_NS = 3 * MILLISECOND_NS
# Slots can come so thick that other work never fits between them. It then gets a little anyway.
_PATIENCE_NS = 4 * MILLISECOND_NS
_RATION_NS = MILLISECOND_NS // 2
# A change that no one waits for, such as a confirmation, rides with the next commit if it can.
_LINGER_NS = 15 * MILLISECOND_NS
_SURVEY_INTERVAL_NS = SECOND_NS
_ROWS_A_STEP = 8
_MESSAGES_A_TURN = 256


class Publisher(Protocol):
    @property
    def room(self) -> int: ...
    def publish(self, topic: str, payload: bytes, token: Any, *, retain: bool) -> None: ...
    def flush(self) -> None: ...


class Pipeline:
    def __init__(
        self,
        engine: Engine,
        store: Store,
        clock: Callable[[], int],
        acknowledge: Callable[[Any], None],
        timings: Timings,
    ) -> None:
        self.engine = engine
        self.store = store
        self.delivery = Delivery(engine)
        self._clock = clock
        self._acknowledge = acknowledge
        self._timings = timings
        self._put_off_ns: int | None = None
        self._changed_ns: int | None = None
        self._surveyed_ns = 0

    async def turn(self, connection: Publisher | None, *, save_all: bool = False) -> None:
        engine, store = self.engine, self.store
        try:
            spare_time = await self._decide()
        except Poisoned as poisoned:
            await store.commit(poisoned.changes)
            raise
        if engine.has_changes and self._changed_ns is None:
            self._changed_ns = self._clock()
        tidy = spare_time and (store.cleaning or self._lingered(self._clock()))
        if engine.has_news or tidy or save_all:
            batch = engine.seal()
            self._changed_ns = None
            await self.commit(batch)
            self.release(batch, connection)
        elif connection:
            self._publish(connection)

    async def commit(self, batch: Batch) -> None:
        if batch.changes:
            started_ns = self._clock()
            await self.store.commit(batch.changes)
            self._timings.commit_seconds.observe(max(0, self._clock() - started_ns) / SECOND_NS)

    def release(self, batch: Batch, connection: Publisher | None) -> None:
        self.engine.outbox.queue(batch.messages)
        for token in batch.handled:
            self._acknowledge(token)
        if connection:
            self._publish(connection)

    def next_tick_ns(self) -> int | None:
        return self.engine.timers.next_ns if self.engine.context.dispatching else None

    def next_work_ns(self, connection: Publisher) -> int | None:
        """When a turn would next have something to do, other than a tick."""
        engine, now_ns = self.engine, self._clock()
        if engine.has_news or engine.outbox.can_send(connection.room):
            return now_ns
        if engine.has_changes and self._changed_ns is None:
            self._changed_ns = now_ns
        work_ns = earliest(
            now_ns if engine.can_read or self.store.cleaning else None,
            engine.report_ns,
            None if self._changed_ns is None else self._changed_ns + _LINGER_NS,
            self._surveyed_ns + _SURVEY_INTERVAL_NS if self.store.needs_survey else None,
        )
        if work_ns is not None and work_ns <= now_ns and self._slot_is_near(now_ns):
            self._put_off_ns = self._put_off_ns or now_ns
            return self._put_off_ns + _PATIENCE_NS
        return work_ns

    async def _decide(self) -> bool:
        """Do a slice of work. True if it was a time for work that can wait."""
        engine = self.engine
        now_ns = started_ns = self._now()
        ticked = False
        while engine.context.dispatching and abs(now_ns - started_ns) < _SLICE_NS and engine.tick():
            ticked, now_ns = True, self._now()
        pressed = self._slot_is_near(now_ns) or (ticked and engine.has_news)
        if pressed and (self._put_off_ns is None or 0 <= now_ns - self._put_off_ns < _PATIENCE_NS):
            return False
        self._put_off_ns = None
        await self.store.trim()
        self._work(self._now(), _RATION_NS if pressed else _SLICE_NS, heed_slots=not pressed)
        return True

    def _work(self, started_ns: int, slice_ns: int, *, heed_slots: bool) -> None:
        engine, store, now_ns = self.engine, self.store, started_ns
        if self.store.needs_survey and abs(now_ns - self._surveyed_ns) >= _SURVEY_INTERVAL_NS:
            self._surveyed_ns = now_ns
            store.clean_if_worthwhile(engine.stored_bytes(), engine.rows())
        while 0 <= now_ns - started_ns < slice_ns:
            busy = False
            if engine.can_read:
                engine.read()
                busy = True
            if (report_ns := engine.report_ns) is not None and report_ns <= now_ns:
                engine.report()
                busy = True
            if store.copying:
                store.copy_rows(engine.context.changes, _ROWS_A_STEP)
                busy = True
            now_ns = self._now()
            if not busy or (heed_slots and self._slot_is_near(now_ns)):
                return

    def _publish(self, connection: Publisher) -> None:
        now_ns = self._clock()
        for room in range(connection.room, 0, -1)[:_MESSAGES_A_TURN]:
            if (message := self.delivery.next_message(now_ns, room)) is None:
                break
            connection.publish(
                message.topic, message.body, message, retain=message.channel == "status"
            )
            if message.attempt:
                self._timings.lateness_seconds.observe(
                    (now_ns - message.attempt.starts_ns) / SECOND_NS
                )
        connection.flush()

    def _lingered(self, now_ns: int) -> bool:
        return self._changed_ns is not None and abs(now_ns - self._changed_ns) >= _LINGER_NS

    def _slot_is_near(self, now_ns: int) -> bool:
        return self.engine.context.dispatching and self.engine.timers.is_near(now_ns)

    def _now(self) -> int:
        self.engine.set_time(now_ns := self._clock())
        return now_ns
