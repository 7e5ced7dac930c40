"""A lane as the engine sees it: it answers requests, does its work in steps, and gives its rows.

A lane does one thing at a time. Whatever comes up during a long piece of work waits for its end.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sized
from functools import partial
from typing import Any

from streamsched import log
from streamsched.engine.drivers import renumbering
from streamsched.engine.drivers.stepped import SteppedDriver
from streamsched.engine.drivers.wall import WallDriver
from streamsched.engine.lanes import recovery
from streamsched.engine.lanes.view import LaneView
from streamsched.engine.parts import Parts
from streamsched.engine.requests import (
    admission,
    answers,
    configuring,
    control,
    existing_jobs,
    kept_jobs,
    plain_messages,
    pool,
)
from streamsched.engine.state import overrides, rows
from streamsched.engine.state.context import EngineContext, LaneContext
from streamsched.engine.state.messages import INTAKE, Arrival, Attempt, Outgoing
from streamsched.engine.state.steps import JOBS_A_STEP, Fields, ResultSteps, Steps
from streamsched.journal.tables import Row, Tables
from streamsched.protocol import requests
from streamsched.protocol.parsing import Refusal, read_request
from streamsched.settings.lanes import LaneSettings

_HANDLERS: dict[type, Callable[[Parts, Any, Arrival], ResultSteps | Fields]] = {
    requests.Submit: admission.submit,
    requests.Check: admission.check,
    plain_messages.PlainMessage: plain_messages.take_plain,
    plain_messages.Feedback: plain_messages.take_feedback,
    requests.CancelAll: existing_jobs.cancel_all,
    requests.List: existing_jobs.list_jobs,
    requests.Amend: existing_jobs.amend,
    requests.Cancel: existing_jobs.cancel,
    requests.Lookup: existing_jobs.lookup,
    requests.Recur: admission.recur,
    requests.Retry: kept_jobs.retry,
    requests.Ack: answers.ack,
    requests.Ready: pool.ready,
    requests.Leave: pool.leave,
    requests.Advance: control.advance,
    requests.Pause: control.pause,
    requests.Resume: control.resume,
    requests.Configure: configuring.configure,
}
_SMALL_ROW_BYTES = 512
_FORGOTTEN_A_SURVEY = 256
_DONE = object()


def new_lane(name: str, settings: LaneSettings, engine: EngineContext) -> "LiveLane":
    kind = WallLane if settings.clock == "wall" else SteppedLane
    return kind(Parts(LaneContext(name, settings, engine)))


class LiveLane:
    """What lanes on both clocks have in common."""

    def __init__(self, parts: Parts) -> None:
        self.name = parts.lane.name
        self.tasks: deque[Steps] = deque()  # the long work that has been begun or is waiting
        self._parts = parts

    def restore(self, row: rows.LaneRow, tables: Tables, stored_ns: int) -> None:
        recovery.restore(self._parts, row, tables, stored_ns)

    def follow_settings(self) -> None:
        """Declare the recurring jobs of the config file."""
        recovery.declare_configured(self._parts)

    def reload(self, configured: LaneSettings) -> bool:
        """Begin to follow a changed config file, or raise the reason why not. False if no need."""
        if not overrides.differs(configured, self._parts.lane.configured):
            return False
        configured.check()
        configuring.require_series_suit(self._parts, configured)
        self.tasks.append(configuring.follow_file(self._parts, configured))
        return True

    def request(self, channel: str, item: Any, arrival: Arrival) -> ResultSteps:
        """Answer one item of a message, or take in a plain message."""
        if self._has_work():
            yield from self._finish_work()
        parts, engine = self._parts, self._parts.lane.engine
        try:
            request = item if channel == INTAKE else read_request(item, channel, engine.limits)
            if arrival.at_ns > engine.latest_ns:  # The clock has been set back since it came.
                arrival = arrival._replace(at_ns=engine.latest_ns)
            answer = _HANDLERS[type(request)](parts, request, arrival)
            result = answer if isinstance(answer, dict) else (yield from self._as_task(answer))
        except Refusal as refusal:
            result = refusal.result()
        # Every Python worker asks whether its lane is a pool, which is nobody's mistake.
        if result["status"] in ("rejected", "duplicate") and result.get("reason") != "not_a_pool":
            parts.lane.counts[result["status"]] += 1
        return result

    def receipt(self, results: list[bytes], *, offset: int = 0, total: int | None = None) -> None:
        self._parts.writer.receipt(results, offset, total)

    def count_unreadable(self) -> None:
        self._parts.lane.counts["rejected"] += 1

    def refused(self, message: Outgoing, detail: str, steady_ns: int) -> None:
        """The broker has refused a dispatch."""
        if message.about:
            refusal = Refusal("publish_refused", detail)
            self._soon(partial(self._parts.lifecycle.fail_sent, message.about, refusal))

    @property
    def seqs(self) -> dict[str, int]:
        return self._parts.writer.seqs

    def work(self) -> bool:
        """Do one step of the tasks. Returns True if the lane's status may have changed."""
        tasks = self.tasks
        for _ in range(JOBS_A_STEP):
            if not tasks or next(tasks[0], _DONE) is not _DONE:
                break
            tasks.popleft()
        return True

    def row(self) -> rows.LaneRow:
        return recovery.lane_row(self._parts)

    def rows(self) -> Iterator[Row]:
        """Every row of the lane. Each is read when its turn comes, and is None if it has gone."""
        parts = self._parts
        yield rows.LANES, self.name, self.row()
        for gate in parts.gates:
            yield from gate.rows()
        for part in (parts.writer, parts.recurring, parts.recent, parts.endings.kept, parts.jobs):
            yield from part.rows()
        yield from parts.backlog.offline.rows()

    def survey(self) -> int:
        """Forget some old ids, and say roughly how many bytes `rows` would take."""
        parts = self._parts
        parts.jobs.forget(at_most=_FORGOTTEN_A_SURVEY)
        parts.endings.kept.forget()
        if not self.tasks:
            parts.gates.meter.forget(parts.backlog.now_ticks, _FORGOTTEN_A_SURVEY)
        small_rows = 1 + len(parts.recurring.series) + len(parts.recent)
        gates_bytes = sum(gate.stored_bytes for gate in parts.gates)
        gates_bytes += parts.backlog.offline.stored_bytes
        jobs_bytes = parts.jobs.stored_bytes + parts.endings.kept.bytes
        return jobs_bytes + gates_bytes + _SMALL_ROW_BYTES * small_rows

    def view(self) -> LaneView:
        return LaneView(self._parts, settled=not self.tasks)

    def report(self, node: str, *, retain: bool = True) -> None:
        self._parts.endings.kept.forget()
        view = self.view()
        self._parts.writer.status(view.status(node), retain=retain)
        without_workers = self._parts.lane.engine.without_workers
        if not view.lacks_workers:
            without_workers.pop(self.name, None)
        elif self.name not in without_workers:
            without_workers[self.name] = None
            log.warning("pool.no_worker", lane=self.name, pending=view.pending)

    def _has_work(self) -> bool:
        """Whether something must be done before the next request."""
        return bool(self.tasks)

    def _finish_work(self) -> Steps:
        while self._has_work():
            if self.work():
                self._parts.lane.changes.lanes[self.name] = None
            if self._has_work():
                yield

    def _soon(self, action: Callable[[], None]) -> None:
        """Act at once, or after the tasks if there are any."""

        def task() -> Steps:
            action()
            yield from ()

        if self.tasks:
            self.tasks.append(task())
        else:
            action()

    def _as_task(self, answer: ResultSteps) -> ResultSteps:
        """Begin an answer. If it is long it becomes a task, so that the loop advances it too."""
        outcome: list[Fields] = []

        def task() -> Steps:
            try:
                outcome.append((yield from answer))
            except Refusal as refusal:
                outcome.append(refusal.result())

        if next(steps := task(), _DONE) is not _DONE:
            self.tasks.append(steps)
            yield
        while not outcome:
            self.work()
            yield
        return outcome[0]


class SteppedLane(LiveLane):
    """A stream or manual lane. It works only while it answers a request."""

    def __init__(self, parts: Parts) -> None:
        super().__init__(parts)
        parts.driver = SteppedDriver(parts)

    def follow_settings(self) -> None:
        super().follow_settings()
        self._add_task_for_present_slot()

    def request(self, channel: str, item: Any, arrival: Arrival) -> ResultSteps:
        result = yield from super().request(channel, item, arrival)
        self._add_task_for_present_slot()
        yield from self._finish_work()
        return result

    def reload(self, configured: LaneSettings) -> bool:
        """A request that is being answered will do the new task too. Otherwise no one would."""
        is_idle = not self.tasks
        if changed := super().reload(configured):
            while is_idle and self.tasks:
                self.work()
        return changed

    def _add_task_for_present_slot(self) -> None:
        """Even if time stands still, there may be misses to report and instances to make."""
        self.tasks.append(self._parts.driver.advance(self._parts.backlog.now))


class WallLane(LiveLane):
    """A lane on real time. The engine also ticks it, and tells it what the broker has confirmed."""

    def __init__(self, parts: Parts) -> None:
        super().__init__(parts)
        parts.driver = self._driver = WallDriver(parts)
        self._departures = self._driver.departures
        # The jobs that have been given a slot, and wait to be handed to the broker.
        self.leaving: Sized = self._departures.leaving

    @property
    def slot_ns(self) -> int:
        return self._parts.lane.timebase.slot_ticks

    def work(self) -> bool:
        """With no task, this begins a tick."""
        if self.tasks:
            return super().work()
        if next(tick := self._driver.tick(), _DONE) is not _DONE:
            self.tasks.append(tick)
        return self._driver.pop_changed()

    @property
    def could_send(self) -> bool:
        return self._driver.could_send

    @property
    def dispatched(self) -> int:
        return self._parts.lane.counts["dispatched"]

    def may_still_send(self, attempt: Attempt) -> bool:
        """Whether a dispatch that the broker has put off is still wanted, and would be on time."""
        return self._departures.may_still_send(attempt)

    def next_tick_ns(self) -> int | None:
        return self._driver.next_tick_ns()

    @property
    def owes_renewal(self) -> bool:
        return self._driver.owes_renewal

    def hand_over(self, now_ns: int, steady_ns: int, wanted: int) -> int:
        # A task may be in the middle of changing the limits.
        if self.tasks and self._parts.gates.meter.widest:
            return 0
        return self._departures.hand_over(now_ns, steady_ns, wanted)

    def confirmed(self, attempt: Attempt, steady_ns: int) -> bool:
        """The broker has a dispatch. Returns True if the lane's next tick may have moved."""
        # A forward and its dispatch count from when the broker has both.
        if metered := bool(attempt.claim) and attempt.unconfirmed == 1:
            self._settle_claim(attempt, steady_ns)
        self._departures.confirmed(attempt)
        return metered or self._parts.lane.expects_answers

    def refused(self, message: Outgoing, detail: str, steady_ns: int) -> None:
        super().refused(message, detail, steady_ns)
        if attempt := message.attempt:
            self._settle_claim(attempt, steady_ns)
            self._soon(
                partial(self._departures.refused, attempt, Refusal("publish_refused", detail))
            )

    def cut_off(self, attempt: Attempt, steady_ns: int) -> None:
        """The connection ended before the broker had confirmed a dispatch."""
        self._settle_claim(attempt, steady_ns)
        self._soon(partial(self._departures.cut_off, attempt))

    def connected(self) -> None:
        self._parts.lifecycle.timeouts.restart_all(self._parts.backlog.now_ticks)

    def stand_by(self) -> None:
        """Nothing can be sent for now. Without permits, a crash leaves no job in doubt."""
        if self._parts.jobs.permitted:
            self.tasks.append(self._driver.give_up_slots("lost_slots"))

    def set_back(self, from_ns: int) -> None:
        """Follow a step back of the wall clock, in one piece."""
        self.tasks.append(self._driver.set_back(from_ns))
        while self.tasks:
            self.work()

    def set_forward(self, step_ns: int) -> bool:
        """Follow a step forward of the wall clock. Returns True if that gives the lane work."""
        if concerned := self._parts.lane.expects_answers:
            self.tasks.append(renumbering.set_forward(self._parts, step_ns))
        return concerned

    def _has_work(self) -> bool:
        return bool(self.tasks) or self._driver.is_behind

    def _settle_claim(self, attempt: Attempt, steady_ns: int) -> None:
        if attempt.claim:
            self._soon(partial(self._departures.settle_claim, attempt, steady_ns))
