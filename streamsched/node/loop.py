"""The service's loop: slots first, then a slice of other work, with commits running beside it.

It knows no event loop, socket or clock of its own, so the simulation runs this same code.
"""

from collections.abc import Callable, Iterator
from typing import Any

from streamsched import log
from streamsched.engine.absence import heartbeat_ns
from streamsched.engine.changes import BULKY_BYTES
from streamsched.engine.delivery import Delivery
from streamsched.engine.engine import Engine
from streamsched.engine.lane import earliest
from streamsched.engine.messages import Outgoing, Received
from streamsched.engine.quarantine import Poisoned
from streamsched.journal.store import Store
from streamsched.node.committer import Committer
from streamsched.node.interfaces import Host, Publisher
from streamsched.node.timings import Timings
from streamsched.protocol.limits import MEBIBYTE
from streamsched.protocol.mqtt import Properties
from streamsched.protocol.times import MILLISECOND_NS, SECOND_NS

_SLICE_NS = 3 * MILLISECOND_NS
# Slots can come so thick that other work never fits between them. It then gets a little anyway.
_PATIENCE_NS = 4 * MILLISECOND_NS
_CROWD_PATIENCE_NS = 50 * MILLISECOND_NS
_RATION_NS = MILLISECOND_NS // 2
# An event loop's timers may be a millisecond late, so the last stretch is a plain sleep.
_EARLY_WAKE_NS = 3 * MILLISECOND_NS // 2
# What a message of a megabyte takes to parse, to answer, or to encode for the journal.
_LONG_STEP_NS = 8 * MILLISECOND_NS
_LONG_SEAL_BYTES = MEBIBYTE // 2
_SURVEY_INTERVAL_NS = SECOND_NS
_ROWS_A_COPY = 32
_LANE_ROWS_A_TURN = 200
# With this much waiting for a slow disk, clean-up pauses, and then reading.
_COPYING_STAGED_BYTES = MEBIBYTE
_READING_STAGED_BYTES = 4 * MEBIBYTE
_LEAST_STEP_NS = MILLISECOND_NS // 2
_SLOW_STEP_NS = 100 * MILLISECOND_NS
_SLOW_STEP_QUIET_NS = 10 * SECOND_NS


class Loop:
    def __init__(
        self,
        engine: Engine,
        store: Store,
        host: Host,
        timings: Timings,
        entitled: Callable[[], bool] = lambda: True,
    ) -> None:
        """Nothing is published while `entitled` says no."""
        self.engine = engine
        self.store = store
        self.committer = Committer(engine, store, host.now_ns, self._acknowledge, timings)
        self._delivery = Delivery(engine)
        self._host = host
        self._timings = timings
        self._entitled = entitled
        self._steady_base_ns = host.now_ns() - engine.context.skew_ns - host.steady_ns()
        self._awake_ns = self._heard_ns = self._steady_ns()
        self._heartbeat_ns = heartbeat_ns(engine.settings, list(engine.lanes.open))
        self._publisher: Publisher | None = None
        self._put_off_ns: int | None = None
        self._just_ticked = False
        self._waits_for_slot = False
        self._survey: Iterator[int] | None = None
        self._early_rows = 0  # of lanes, written ahead of the coming commit
        self._surveyed_bytes = 0
        self._surveyed_ns = 0
        self._slow_steps: dict[str, int] = {}
        self._poisoned: Poisoned | None = None
        self._steps: tuple[tuple[str, Callable[[], str | None]], ...] = (
            ("read", self._read),
            ("lane", engine.work),
            ("status", engine.report),
            ("clean-up", self._clean_up),
        )

    def connected(self, publisher: Publisher) -> None:
        self._publisher = publisher
        self._now()
        self._awake_ns = self._heard_ns = self._steady_ns()
        self.engine.absence.back(self._awake_ns)
        self._delivery.connected()
        self._host.wake_at(0)

    def stop_dispatching(self) -> None:
        self.engine.absence.begin(self._steady_ns())
        self.engine.save_time()
        self._delivery.stop_dispatching()
        self._host.wake_at(0)

    def disconnected(self, unnoticed_ns: int = 0) -> None:
        """What was taken in is still stored, since a broker that crashed will not send it again.

        The connection may have been dead for as long as `unnoticed_ns`.
        """
        self.engine.absence.begin(max(self._heard_ns, self._steady_ns() - unnoticed_ns))
        self._publisher = None
        self._delivery.disconnected(self._steady_ns())
        self._host.wake_at(0)

    def stop_working(self) -> None:
        """From now on, only store what has been done."""
        self._steps = ()
        self._host.wake_at(0)

    def receive(
        self, topic: str, body: bytes, token: Any, properties: Properties | None = None
    ) -> None:
        self._heard_ns = self._wake()
        waited_ns = self.engine.absence.received(self._heard_ns)
        now_ns = self._host.now_ns()
        self.engine.receive(Received(topic, body, now_ns, token, waited_ns, properties))
        self._host.wake_at(0)

    def confirmed(self, tokens: list[Outgoing | None], refusal: str | None) -> None:
        """None stands for a message that is not the engine's."""
        if not (messages := list(filter(None, tokens))):
            return
        self._heard_ns = self._steady_ns()
        if refusal is None:
            self._delivery.confirmed(messages, self._heard_ns)
        else:
            for message in messages:
                self._delivery.refused(message, refusal, self._heard_ns)
        self._host.wake_at(0)

    @property
    def settled(self) -> bool:
        """All that can be read has been, and is stored."""
        engine = self.engine
        return self.committer.settled and not (engine.lanes.working or engine.inbox.next_queue())

    def turn(self) -> None:
        if self._poisoned is None:
            try:
                self._decide()
            except Poisoned as poisoned:
                self._poisoned = poisoned
        if self._poisoned is None:
            self.engine.lanes.arm_touched()
            self._host.wake_at(earliest(self.next_work_ns(), self._early_wake_ns()))
        elif self.committer.started_ns is None:
            self.committer.started_ns = self._host.now_ns()
            self._host.start(self._blame(self._poisoned))

    def next_tick_ns(self) -> int | None:
        return self.engine.lanes.timers.next_ns if self.engine.context.dispatching else None

    def next_work_ns(self) -> int | None:
        """When a turn would next have something to do, other than a tick."""
        engine, store, now_ns = self.engine, self.store, self._host.now_ns()
        if self._publisher and self._delivery.can_send(self._publisher.room):
            return now_ns
        can_read = store.staged_bytes < _READING_STAGED_BYTES
        if engine.lanes.working or self._survey or self._can_copy():
            work_ns: int | None = now_ns
        elif can_read and engine.inbox.next_queue():
            work_ns = now_ns
        else:
            work_ns = earliest(
                self.committer.due_ns(now_ns),
                engine.report_ns,
                self._next_heartbeat_ns(),
                None
                if (ends_ns := engine.absence.ends_ns) is None
                else now_ns + ends_ns - self._steady_ns(),
                engine.inbox.store_ns if can_read else None,
                self._surveyed_ns + _SURVEY_INTERVAL_NS if store.needs_survey else None,
            )
        if work_ns is not None and work_ns <= now_ns and self._slot_is_near(now_ns):
            self._put_off_ns = self._put_off_ns or now_ns
            return self._put_off_ns + _PATIENCE_NS
        return work_ns

    def _decide(self) -> None:
        engine, context = self.engine, self.engine.context
        engine.absence.review(self._wake())
        engine.lanes.arm_touched()
        self._just_ticked = False
        if self._sleep_until_slot():
            self._tick_ahead()
        now_ns = started_ns = self._now()
        context.commits_lag = self.committer.lags(now_ns)
        while context.dispatching and abs(now_ns - started_ns) < _SLICE_NS:
            if (lane := engine.tick()) is None:
                break
            now_ns = self._timed("tick", lane, now_ns)
            self._just_ticked, self._waits_for_slot = True, False
        if context.dispatching and engine.lanes.timers.crowded:
            # A slot is lost unless it is taken in its first half, but may be sent a little later.
            if engine.lanes.short_slot_is_leaving:
                self._publish()
            patient = 0 <= now_ns - (self._put_off_ns or now_ns) < _CROWD_PATIENCE_NS
            if patient and not engine.lanes.any_held_up:
                self._put_off_ns = self._put_off_ns or now_ns
                return
        self._publish()
        now_ns = self._now()
        pressed = self._slot_is_near(now_ns)
        if pressed and (self._put_off_ns is None or 0 <= now_ns - self._put_off_ns < _PATIENCE_NS):
            if not engine.lanes.any_held_up:
                return
        else:
            self._put_off_ns = None
            brief = pressed or self._early_rows
            self._work(now_ns, _RATION_NS if brief else _SLICE_NS, heed_slots=not pressed)
        now_ns = context.now_ns
        if (beat_ns := self._next_heartbeat_ns()) is not None and beat_ns <= now_ns:
            engine.save_time()
        if (due_ns := self.committer.due_ns(now_ns)) is not None and due_ns <= now_ns:
            self._start_commit(now_ns)

    def _start_commit(self, now_ns: int) -> None:
        """Or get a step nearer to it, if it would take too long in one."""
        engine, changes = self.engine, self.engine.context.changes
        # A row that is written early is written again if its lane changes, so this must end.
        if len(changes.lanes) > _LANE_ROWS_A_TURN and self._early_rows < 2 * len(engine.lanes.open):
            if not (engine.lanes.can_hand_over and self.committer.can_wait(now_ns)):
                self._early_rows += _LANE_ROWS_A_TURN
                engine.write_lane_rows(_LANE_ROWS_A_TURN)
                self._seal()
        elif changes.bytes <= BULKY_BYTES or self._seal():
            self._early_rows, self.committer.started_ns = 0, now_ns
            self._host.start(self._write())

    def _wake(self) -> int:
        """The steady time. If the process has been held up, messages have waited as long."""
        was_ns, self._awake_ns = self._awake_ns, self._steady_ns()
        rest_ns = self._host.longest_rest_ns
        if rest_ns and self._awake_ns - was_ns > 2 * rest_ns and self.engine.context.dispatching:
            self.engine.absence.begin(was_ns)
            self.engine.absence.back(self._awake_ns)
        return self._awake_ns

    def _next_heartbeat_ns(self) -> int | None:
        if self._heartbeat_ns and self.engine.context.dispatching and self.committer.settled:
            return min(self.committer.committed_ns, self.engine.context.now_ns) + self._heartbeat_ns
        return None

    def _acknowledge(self, tokens: list[Any]) -> None:
        self.engine.absence.acknowledged(len(tokens), self._steady_ns())
        self._host.acknowledge(tokens)

    def _early_wake_ns(self) -> int | None:
        tick_ns = self.next_tick_ns()
        return tick_ns and tick_ns - self.engine.lanes.timers.lead_ns - _EARLY_WAKE_NS

    def _sleep_until_slot(self) -> bool:
        """Up to the next tick's lead, if that is close and there is nothing else to do."""
        if not (wake_ns := self._early_wake_ns()) or self._host.now_ns() < wake_ns:
            return False
        work_ns, now_ns = self.next_work_ns(), self._host.now_ns()
        if work_ns is not None and work_ns <= now_ns:
            return False
        if (left_ns := wake_ns + _EARLY_WAKE_NS - now_ns) > 0:
            self._host.sleep(min(left_ns, _EARLY_WAKE_NS))
        return True

    def _tick_ahead(self) -> None:
        """Decide a slot just before it starts, which leaves only the write to be done on time.

        Nothing is read in between, so the outcome is the same.
        """
        engine, timers, now_ns = self.engine, self.engine.lanes.timers, self._now()
        if (tick_ns := timers.next_ns) is None or not 0 < tick_ns - now_ns <= timers.lead_ns:
            return
        tick_steady_ns = self._steady_ns() + tick_ns - now_ns
        engine.context.commits_lag = self.committer.lags(now_ns)
        engine.set_time(tick_ns)
        lane = engine.tick()
        self._just_ticked, self._waits_for_slot = True, False
        self._publish(tick_steady_ns)
        self._spin_until(tick_steady_ns)
        self._timed("tick", lane or "", now_ns)

    def _spin_until(self, steady_ns: int) -> None:
        if (left_ns := steady_ns - self._steady_ns()) > 0:
            self._host.spin(left_ns)

    def _work(self, started_ns: int, slice_ns: int, *, heed_slots: bool) -> None:
        """Give each kind of work a step in turn, leaving out those that have none."""
        changes, now_ns, steps = self.engine.context.changes, started_ns, self._steps
        while steps and 0 <= now_ns - started_ns < slice_ns:
            if changes.bytes > BULKY_BYTES:
                if not self._seal():
                    return
                now_ns = self._timed("commit", "", now_ns)
            elif (lane := steps[0][1]()) is None:
                steps = steps[1:]
            else:
                now_ns = self._timed(steps[0][0], lane, now_ns)
                steps = (*steps[1:], steps[0]) if len(steps) > 1 else steps
            if heed_slots and self._slot_is_near(now_ns):
                break
        if self._steps:  # so that a slice of one step does not always go to the same kind
            self._steps = (*self._steps[1:], self._steps[0])
        if changes.bulky and changes.bytes <= BULKY_BYTES:
            self._seal()

    def _seal(self) -> bool:
        if self.engine.context.changes.bytes > _LONG_SEAL_BYTES and not self._may_be_long():
            return False
        self.committer.seal()
        return True

    def _may_be_long(self) -> bool:
        """Whether there is time for a step of several milliseconds. If not, it waits for a slot."""
        tick_ns = self.next_tick_ns()
        ample = tick_ns is None or tick_ns - self.engine.context.now_ns >= _LONG_STEP_NS
        # Where slots are shorter than that, straight after one is the best there is.
        self._waits_for_slot = not (ample or self._just_ticked)
        self._just_ticked = False
        return not self._waits_for_slot

    def _read(self) -> str | None:
        inbox = self.engine.inbox
        if self.store.staged_bytes >= _READING_STAGED_BYTES:
            return None
        due = (store_ns := inbox.store_ns) is not None and store_ns <= self.engine.context.now_ns
        if due and (not inbox.oldest_is_long or self._may_be_long()):
            inbox.store_oldest()
            return ""
        return self.engine.read(self._may_be_long)

    def _can_copy(self) -> bool:
        return self.store.copying and self.store.staged_bytes < _COPYING_STAGED_BYTES

    def _clean_up(self) -> str | None:
        engine, store, now_ns = self.engine, self.store, self.engine.context.now_ns
        if self._can_copy():
            changes = engine.context.changes
            for _ in range(_ROWS_A_COPY):
                if not store.copy_row(changes.tables) or changes.bytes > BULKY_BYTES:
                    break
            if engine.inbox.bytes or engine.lanes.working or engine.lanes.can_hand_over:
                return None  # one step a slice, while other work waits
        elif self._survey and (size := next(self._survey, None)) is not None:
            self._surveyed_bytes += size
        elif self._survey:
            self._survey = None
            store.clean_if_worthwhile(self._surveyed_bytes, engine.rows())
        elif store.needs_survey and abs(now_ns - self._surveyed_ns) >= _SURVEY_INTERVAL_NS:
            self._survey, self._surveyed_bytes, self._surveyed_ns = engine.survey(), 0, now_ns
        else:
            return None
        return ""

    def _publish(self, from_steady_ns: int = 0) -> None:
        publisher, delivery = self._publisher, self._delivery
        if publisher is None or not (delivery.can_send(publisher.room) and self._entitled()):
            return
        now_ns, steady_ns = self._host.now_ns(), self._steady_ns()
        if from_steady_ns > steady_ns:
            now_ns, steady_ns = self.engine.context.now_ns, from_steady_ns
        started_ns, room, observe = now_ns, publisher.room, self._timings.lateness_seconds.observe
        while messages := delivery.next_messages(now_ns, steady_ns, room):
            for message in messages:
                publisher.publish(
                    message.topic,
                    message.body,
                    message,
                    retain=message.retain,
                    qos=message.qos,
                    properties=message.properties,
                )
                if message.attempt:
                    observe((now_ns - message.attempt.starts_ns) / SECOND_NS)
            if not delivery.can_send(room := room - len(messages)):
                break
            if messages[0].attempt and not delivery.can_dispatch:
                self._flush(publisher, from_steady_ns)  # they do not wait for the other messages
            now_ns, steady_ns = self._host.now_ns(), self._steady_ns()
            if not 0 <= now_ns - started_ns < _SLICE_NS:
                break
        self._flush(publisher, from_steady_ns)

    def _flush(self, publisher: Publisher, from_steady_ns: int) -> None:
        self._spin_until(from_steady_ns)
        publisher.flush()

    async def _write(self) -> None:
        if self._poisoned is None:
            await self.committer.write()
        self.committer.started_ns = None
        self._host.wake_at(0)

    async def _blame(self, poisoned: Poisoned) -> None:
        await self.store.commit(poisoned.changes)
        raise poisoned

    def _timed(self, step: str, lane: str, started_ns: int) -> int:
        now_ns = self._host.now_ns()
        if 0 <= now_ns - started_ns < _SLICE_NS:
            self.engine.set_time(now_ns)
            return now_ns
        now_ns = self._now()
        if now_ns - started_ns > _SLOW_STEP_NS and (
            abs(now_ns - self._slow_steps.get(step, 0)) > _SLOW_STEP_QUIET_NS
        ):
            self._slow_steps[step] = now_ns
            length_ms = (now_ns - started_ns) // MILLISECOND_NS
            log.warning("loop.slow_step", step=step, lane=lane, ms=length_ms)
        return now_ns

    def _slot_is_near(self, now_ns: int) -> bool:
        if (
            not self.engine.context.dispatching
            or (timers := self.engine.lanes.timers).next_ns is None
        ):
            return False
        return timers.is_near(now_ns) or (
            self._waits_for_slot and timers.next_ns - now_ns < _LONG_STEP_NS
        )

    def _now(self) -> int:
        engine, now_ns = self.engine, self._host.now_ns()
        if abs(now_ns - self._steady_ns() - engine.context.skew_ns) > _LEAST_STEP_NS:
            # Being held up between the two clocks looks the same, so look again from both sides.
            before_ns, now_ns, after_ns = self._steady_ns(), self._host.now_ns(), self._steady_ns()
            skew_ns = now_ns - after_ns
            if abs(skew_ns - engine.context.skew_ns) > _LEAST_STEP_NS + after_ns - before_ns:
                engine.set_skew(skew_ns)
        engine.set_time(now_ns)
        return now_ns

    def _steady_ns(self) -> int:
        return self._host.steady_ns() + self._steady_base_ns
