"""The service's loop. Each turn ticks the lanes that are due, publishes, and then does chores.

It has no event loop, socket or clock of its own, so the simulation runs this same code.
"""

from collections.abc import Callable
from typing import Any

from streamsched.core.gates import NEVER
from streamsched.engine.engine import Engine
from streamsched.engine.inbound.quarantine import Poisoned
from streamsched.engine.state.messages import Outgoing, Received
from streamsched.engine.state.steps import earliest
from streamsched.journal.store import Store
from streamsched.node.chores import SLICE_NS, Chores
from streamsched.node.clock import LoopClock
from streamsched.node.committer import Committer
from streamsched.node.engine_chores import EndAbsence, LaneWork, LookForStalls, Read, Report
from streamsched.node.interfaces import Host, Publisher
from streamsched.node.journal_chores import CleanUp, Commit, Heartbeat, Seal
from streamsched.node.timings import Timings
from streamsched.protocol.mqtt import Properties
from streamsched.protocol.times import MILLISECOND_NS, SECOND_NS
from streamsched.settings.lanes import EngineSettings

# An event loop's timers may be a millisecond late, so the last stretch is a plain sleep.
_EARLY_WAKE_NS = 3 * MILLISECOND_NS // 2
# While a crowd of lanes is being ticked, nothing else is done for up to this long.
_CROWD_PATIENCE_NS = 50 * MILLISECOND_NS
# This is the token of a message for which the broker awaits no acknowledgement.
_DIRECT = object()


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
        self._host = host
        self._timings = timings
        self._entitled = entitled
        self._clock = clock = LoopClock(engine, host)
        self._heartbeat = Heartbeat(engine, self.committer)
        self._look_for_stalls = LookForStalls(engine)
        in_turn = (
            Read(engine, store),
            LaneWork(engine),
            Report(engine),
            CleanUp(engine, store),
            Seal(engine, self.committer),
            self._heartbeat,
            EndAbsence(engine, clock),
            self._look_for_stalls,
        )
        commit = Commit(engine, self.committer, lambda: host.start(self._write()))
        self._chores = Chores(engine, clock, in_turn, commit)
        self._awake_ns = self._heard_ns = clock.steady_ns()
        self._publisher: Publisher | None = None
        self._crowd_since_ns: int | None = None
        self._poisoned: Poisoned | None = None

    def connected(self, publisher: Publisher, max_packet_bytes: int = NEVER) -> None:
        self._publisher = publisher
        self._clock.read()
        self._awake_ns = self._heard_ns = self._clock.steady_ns()
        self.engine.listen_again(self._awake_ns)
        self.engine.delivery.connected(max_packet_bytes)
        self._host.wake_at(0)

    def reload(self, settings: EngineSettings) -> list[str]:
        self._clock.read()
        self._host.wake_at(0)
        return self.engine.reload(settings)

    def stop_dispatching(self) -> None:
        self.engine.absence.begin(self._clock.steady_ns())
        self.engine.save_time()
        self.engine.delivery.stop_dispatching()
        self._host.wake_at(0)

    def disconnected(self, unnoticed_ns: int = 0) -> None:
        """The connection has ended, and may have been dead for as long as `unnoticed_ns`.

        What was taken in is still stored, because a broker that crashed will not send it again.
        """
        steady_ns = self._clock.steady_ns()
        self.engine.absence.begin(max(self._heard_ns, steady_ns - unnoticed_ns))
        self._publisher = None
        self.engine.delivery.disconnected(steady_ns)
        self._host.wake_at(0)

    def stop_working(self) -> None:
        """From now on, only store what has been done."""
        self._chores.keep_only_last()
        self._host.wake_at(0)

    def receive(
        self,
        topic: str,
        body: bytes,
        token: Any,
        properties: Properties | None = None,
        *,
        retained: bool = False,
    ) -> None:
        self._heard_ns = self._note_awake()
        waited_ns = self.engine.absence.received(self._heard_ns)
        now_ns = self._host.now_ns()
        self.engine.receive(Received(topic, body, now_ns, token, waited_ns, properties, retained))
        self._host.wake_at(0)

    def receive_direct(self, topic: str, body: bytes) -> Received:
        """Take a message that did not come through the broker. It is given its `answer` later."""
        message = Received(topic, body, self._host.now_ns(), _DIRECT, direct=True)
        self.engine.receive(message)
        self._host.wake_at(0)
        return message

    def confirmed(self, tokens: list[Outgoing | None], refusal: str | None) -> None:
        """A token of None stands for a message that is not the engine's."""
        if not (messages := list(filter(None, tokens))):
            return
        self._heard_ns = self._clock.steady_ns()
        if refusal is None:
            self.engine.delivery.confirmed(messages, self._heard_ns)
        else:
            for message in messages:
                self.engine.delivery.refused(message, refusal, self._heard_ns)
        self._host.wake_at(0)

    @property
    def settled(self) -> bool:
        """Whether all that can be read has been read, and is stored."""
        engine = self.engine
        return self.committer.settled and not (engine.lanes.working or engine.inbox.next_queue())

    def turn(self) -> None:
        if self._poisoned is None:
            try:
                self._take_turn()
            except Poisoned as poisoned:
                self._poisoned = poisoned
        if self._poisoned is None:
            self._host.wake_at(earliest(self.next_work_ns(), self._early_wake_ns()))
        elif self.committer.started_ns is None:
            self.committer.started_ns = self._host.now_ns()
            self._host.start(self._blame(self._poisoned))

    def next_tick_ns(self) -> int | None:
        return self.engine.next_tick_ns

    def next_work_ns(self) -> int | None:
        """When a turn would next have something to publish, or a chore to do."""
        now_ns = self._host.now_ns()
        if self._publisher and self.engine.delivery.can_send(self._publisher.room):
            return now_ns
        chore_ns = self._chores.next_ns(now_ns)
        if self.engine.delivery.throttled_ns is None:
            return chore_ns
        return earliest(chore_ns, self.engine.delivery.resumes_ns())

    def _take_turn(self) -> None:
        self._note_awake()
        self.engine.lanes.touch_pending()
        ticked = self._sleep_until_slot() and self._tick_ahead()
        ticked |= self._tick_due_lanes()
        self._look_for_stalls.remind(self.engine.context.now_ns)
        if self._crowd_goes_first():
            if self.engine.lanes.short_slot_is_leaving:
                self._publish()
        else:
            self._publish()
            self._chores.run(self._clock.read(), after_tick=ticked)

    def _tick_due_lanes(self) -> bool:
        """Tick for up to a slice, and say whether any lane was due."""
        engine, ticked = self.engine, False
        now_ns = started_ns = self._clock.read()
        engine.context.commits_lag = self.committer.lags(now_ns)
        while engine.context.dispatching and abs(now_ns - started_ns) < SLICE_NS:
            if (lane := engine.tick()) is None:
                break
            now_ns, ticked = self._clock.after_step("tick", lane, now_ns), True
        return ticked

    def _crowd_goes_first(self) -> bool:
        """Whether the next turn should go on ticking before anything else is done.

        A slot is lost unless its tick comes in its first half, but its dispatch may go later.
        """
        engine, lanes, now_ns = self.engine, self.engine.lanes, self.engine.context.now_ns
        behind = engine.context.crowded and (engine.next_tick_ns or NEVER) <= now_ns
        if behind and not lanes.any_held_up:
            self._crowd_since_ns = self._crowd_since_ns or now_ns
            if 0 <= now_ns - self._crowd_since_ns < _CROWD_PATIENCE_NS:
                return True
        self._crowd_since_ns = None
        return False

    def _early_wake_ns(self) -> int | None:
        tick_ns = self.next_tick_ns()
        return tick_ns and tick_ns - self.engine.lanes.timers.lead_ns - _EARLY_WAKE_NS

    def _sleep_until_slot(self) -> bool:
        """If the next tick is close and there is nothing else to do, sleep until just before it."""
        if not (wake_ns := self._early_wake_ns()) or self._host.now_ns() < wake_ns:
            return False
        work_ns, now_ns = self.next_work_ns(), self._host.now_ns()
        if work_ns is not None and work_ns <= now_ns:
            return False
        if (left_ns := wake_ns + _EARLY_WAKE_NS - now_ns) > 0:
            self._host.sleep(min(left_ns, _EARLY_WAKE_NS))
        return True

    def _tick_ahead(self) -> bool:
        """Decide a slot just before it starts, so that only the write is left to do on time.

        Nothing is read in between, so the outcome is the same.
        """
        engine, timers, now_ns = self.engine, self.engine.lanes.timers, self._clock.read()
        if (tick_ns := timers.next_ns) is None or not 0 < tick_ns - now_ns <= timers.lead_ns:
            return False
        tick_steady_ns = self._clock.steady_ns() + tick_ns - now_ns
        engine.context.commits_lag = self.committer.lags(now_ns)
        engine.set_time(tick_ns)
        lane = engine.tick()
        self._publish(tick_steady_ns)
        self._clock.spin_until(tick_steady_ns)
        self._clock.after_step("tick", lane or "", now_ns)
        return True

    def _publish(self, from_steady_ns: int = 0) -> None:
        """Publish for up to a slice. Nothing reaches the socket before `from_steady_ns`."""
        publisher, delivery = self._publisher, self.engine.delivery
        if publisher is None or not (delivery.can_send(publisher.room) and self._entitled()):
            return
        now_ns, steady_ns = self._host.now_ns(), self._clock.steady_ns()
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
                # Dispatches are written at once, so that they do not wait for the other messages.
                self._flush(publisher, from_steady_ns)
            now_ns, steady_ns = self._host.now_ns(), self._clock.steady_ns()
            if not 0 <= now_ns - started_ns < SLICE_NS:
                break
        self._flush(publisher, from_steady_ns)

    def _flush(self, publisher: Publisher, from_steady_ns: int) -> None:
        self._clock.spin_until(from_steady_ns)
        publisher.flush()

    def _note_awake(self) -> int:
        """Give the steady time. If the process was frozen, messages have waited as long."""
        was_ns, self._awake_ns = self._awake_ns, self._clock.steady_ns()
        rest_ns = self._host.longest_rest_ns
        if rest_ns and self._awake_ns - was_ns > 2 * rest_ns and self.engine.context.dispatching:
            self.engine.absence.begin(was_ns)
            self.engine.listen_again(self._awake_ns)
        return self._awake_ns

    def _acknowledge(self, tokens: list[Any]) -> None:
        tokens = [token for token in tokens if token is not _DIRECT]
        self.engine.absence.acknowledged(len(tokens), self._clock.steady_ns())
        self._host.acknowledge(tokens)

    async def _write(self) -> None:
        if self._poisoned is None:
            await self.committer.write()
        self.committer.started_ns = None
        self._host.wake_at(0)

    async def _blame(self, poisoned: Poisoned) -> None:
        await self.store.commit(poisoned.changes)
        raise poisoned
