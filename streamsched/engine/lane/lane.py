"""The one face of a lane: requests, ticks, the broker's answers, its rows, and a view.

A lane does one thing at a time. Whatever comes up during a long piece of work waits for its end.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sized
from functools import partial
from typing import Any

from streamsched.engine import rows
from streamsched.engine.context import Context
from streamsched.engine.lane import admission, control, recovery, requests
from streamsched.engine.lane.context import JOBS_A_STEP, Answer, Arrival, Fields, Steps, in_steps
from streamsched.engine.lane.parts import Parts
from streamsched.engine.lane.view import LaneView
from streamsched.engine.messages import Attempt, Outgoing
from streamsched.journal.tables import Row, Tables
from streamsched.protocol import requests as models
from streamsched.protocol.parsing import Refusal, read_request
from streamsched.settings.lanes import LaneSettings

_HANDLERS: dict[type, Callable[[Parts, Any, Arrival], Answer | Fields]] = {
    models.Submit: admission.submit,
    models.Check: admission.check,
    admission.PlainMessage: admission.take_plain,
    models.CancelAll: requests.cancel_all,
    models.List: requests.list_jobs,
    models.Amend: requests.amend,
    models.Cancel: requests.cancel,
    models.Lookup: requests.lookup,
    models.Advance: requests.advance,
    models.Recur: requests.recur,
    models.Ack: requests.ack,
    models.Pause: control.pause,
    models.Resume: control.resume,
    models.Configure: control.configure,
}
INTAKE = "intake"  # the channel of a plain message
_LANE_ROW_BYTES = 512
_FORGOTTEN_A_SURVEY = 256
_DONE = object()


class Lane:
    __slots__ = ("_parts", "leaving", "name", "tasks", "wall")

    def __init__(self, name: str, settings: LaneSettings, engine: Context) -> None:
        self.name = name
        self.wall = settings.clock == "wall"
        self._parts = Parts(name, settings, engine)
        self.tasks: deque[Steps] = deque()  # the work in hand
        # The jobs that have been given a slot, and wait to be handed to the broker.
        self.leaving: Sized = self._parts.dispatcher.leaving

    def restore(self, row: rows.LaneRow, tables: Tables, stored_ns: int) -> None:
        recovery.restore(self._parts, row, tables, stored_ns)

    def follow_settings(self) -> None:
        """Declare the recurring jobs of the config file."""
        recovery.declare_configured(self._parts)
        if not self.wall:
            self.tasks.append(self._parts.clock.advance(self._parts.backlog.now))

    def request(self, channel: str, item: Any, arrival: Arrival) -> Answer | Fields:
        """Answer one item of a message, or take in a plain message: at once, or else in steps."""
        if not self.wall or self.tasks or self._parts.clock.behind:
            return self._answer_between_work(channel, item, arrival)
        return self._answer(channel, item, arrival)

    def receipt(self, results: list[bytes], *, unreadable: bool = False) -> None:
        if unreadable:
            self._parts.lane.counts["rejected"] += 1
        self._parts.writer.receipt(results)

    @property
    def seqs(self) -> dict[str, int]:
        return self._parts.writer.seqs

    def work(self) -> bool:
        """Do a piece of the work in hand, or else of a wall lane's tick.

        True if the lane's status may have changed.
        """
        tasks, clock = self.tasks, self._parts.clock
        if not (eventful := bool(tasks)):
            tasks.append(clock.tick())
        for _ in range(JOBS_A_STEP):
            if next(tasks[0], _DONE) is not _DONE:
                break
            tasks.popleft()
            if not tasks:
                break
        eventful, clock.eventful = eventful or clock.eventful, False
        return eventful

    def next_tick_ns(self) -> int | None:
        return self._parts.clock.next_tick_ns()

    @property
    def owes_renewal(self) -> bool:
        """Whether its last tick left the renewal of its permits to the time between slots."""
        return self._parts.clock.owes_renewal

    def set_back(self, from_ns: int) -> None:
        """Follow a step back of the wall clock, in one piece."""
        self.tasks.append(self._parts.clock.set_back(from_ns))
        while self.tasks:
            self.work()

    def set_forward(self, step_ns: int) -> bool:
        """Follow a step forward of the wall clock. True if that gives the lane work."""
        if concerned := self.wall and self._parts.workers.timeout is not None:
            self.tasks.append(self._parts.clock.set_forward(step_ns))
        return concerned

    @property
    def slot_ns(self) -> int:
        return self._parts.lane.timebase.slot_ticks

    def hand_over(self, now_ns: int, steady_ns: int, wanted: int) -> int:
        if self.tasks and self._parts.meter.active:
            return 0  # the limits may be in the middle of a change
        return self._parts.dispatcher.hand_over(now_ns, steady_ns, wanted)

    def confirmed(self, attempt: Attempt, steady_ns: int) -> bool:
        """The broker has a wall dispatch. True if the lane's next tick may have moved."""
        if metered := attempt.charge is not None:
            self._settle_charge(attempt, steady_ns)
        self._parts.dispatcher.confirmed(attempt)
        return metered or self._parts.workers.timeout is not None

    def refused(self, message: Outgoing, detail: str, steady_ns: int) -> None:
        if message.attempt:
            self._settle_charge(message.attempt, steady_ns)
        self._soon(partial(self._parts.dispatcher.refused, message, detail))

    def cut_off(self, attempt: Attempt, steady_ns: int) -> None:
        self._settle_charge(attempt, steady_ns)
        self._soon(partial(self._parts.dispatcher.cut_off, attempt))

    def connected(self) -> None:
        if self.wall:
            self._parts.workers.restart_timeouts()

    def stand_by(self) -> None:
        """Nothing can be sent for now, so give up all permits."""
        if self._parts.jobs.permitted:
            self.tasks.append(self._parts.clock.leave_slots("lost_slots"))

    def row(self) -> rows.LaneRow:
        return recovery.lane_row(self._parts)

    def rows(self) -> Iterator[Row]:
        """Every row that exists now, each as it is when its turn comes; None if it has gone."""
        yield rows.LANES, self.name, self.row()
        yield from self._parts.writer.rows()
        yield from self._parts.recurring.rows()
        yield from self._parts.capacity.group_holds.rows()
        yield from self._parts.meter.rows()
        yield from self._parts.recent.rows()
        yield from self._parts.jobs.rows()

    def survey(self) -> int:
        """Forget some old ids, and say roughly what a fresh copy of the rows would take."""
        parts = self._parts
        parts.jobs.forget(at_most=_FORGOTTEN_A_SURVEY)
        if not self.tasks:
            parts.meter.forget(parts.lane.steady(parts.backlog.now_ticks), _FORGOTTEN_A_SURVEY)
        small_rows = 1 + len(parts.recurring.series) + len(parts.capacity.group_holds.until)
        small_rows += len(parts.recent)
        return parts.jobs.stored_bytes + parts.meter.stored_bytes + _LANE_ROW_BYTES * small_rows

    def view(self) -> LaneView:
        return LaneView(self._parts, settled=not self.tasks)

    def report(self, node: str, *, retain: bool = True) -> None:
        self._parts.writer.status(self.view().status(node), retain=retain)

    def _settle_charge(self, attempt: Attempt, steady_ns: int) -> None:
        if attempt.charge is not None:
            self._soon(partial(self._parts.dispatcher.settle_charge, attempt, steady_ns))

    def _soon(self, action: Callable[[], None]) -> None:
        def later() -> Steps:
            action()
            yield from ()

        if self.tasks:
            self.tasks.append(later())
        else:
            action()

    def _answer_between_work(self, channel: str, item: Any, arrival: Arrival) -> Answer:
        parts, tasks = self._parts, self.tasks
        while tasks or (self.wall and parts.clock.behind):
            self.work()
            if tasks or (self.wall and parts.clock.behind):
                yield
        result = yield from in_steps(self._answer(channel, item, arrival))
        if not self.wall:
            tasks.append(parts.clock.advance(parts.backlog.now))
            while tasks:
                self.work()
                if tasks:
                    yield
        return result

    def _answer(self, channel: str, item: Any, arrival: Arrival) -> Answer | Fields:
        parts, engine = self._parts, self._parts.lane.engine
        try:
            request = item if channel == INTAKE else read_request(item, channel, engine.limits)
            if arrival.at_ns > engine.latest_ns:  # the clock has been set back since
                arrival = arrival._replace(at_ns=engine.latest_ns)
            answer = _HANDLERS[type(request)](parts, request, arrival)
        except Refusal as refusal:
            answer = refusal.result()
        return self._count(answer) if isinstance(answer, dict) else self._see_through(answer)

    def _count(self, result: Fields) -> Fields:
        if result["status"] in ("rejected", "duplicate"):
            self._parts.lane.counts[result["status"]] += 1
        return result

    def _see_through(self, answer: Answer) -> Answer:
        """Begin an answer. If it is long, it becomes the lane's task, which anyone may push on."""
        outcome: list[Fields] = []

        def steps() -> Steps:
            try:
                outcome.append((yield from answer))
            except Refusal as refusal:
                outcome.append(refusal.result())

        if next(task := steps(), _DONE) is not _DONE:
            self.tasks.append(task)
            yield
        while not outcome:
            self.work()
            yield
        return self._count(outcome[0])
