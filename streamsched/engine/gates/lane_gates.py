"""All the gates of one lane. The rest of the engine asks these, and knows no rule of its own."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeVar, cast

from streamsched.core.gates import NEVER
from streamsched.engine.gates.gate import Asked, LaneGate
from streamsched.engine.gates.holds import GroupHolds, LaneHold, RetryDelay
from streamsched.engine.gates.meter import Meter
from streamsched.engine.gates.pause import OperatorPause
from streamsched.engine.gates.pool import WorkerPool
from streamsched.engine.gates.unacked import UnackedJobs
from streamsched.engine.state.context import LaneContext
from streamsched.engine.state.job import NO_OPTIONS, LiveJob
from streamsched.engine.state.steps import Fields, earliest
from streamsched.journal.tables import Tables

# To add a reason to wait, add its gate here. Where several are shut, the first is reported.
KINDS: list[type[LaneGate]] = [
    OperatorPause,
    LaneHold,
    UnackedJobs,
    WorkerPool,
    GroupHolds,
    RetryDelay,
    Meter,
]

# A gate that holds back the whole lane is asked about this stand-in.
_ANY_JOB = LiveJob("", 0, 0, "null", NO_OPTIONS)

G = TypeVar("G", bound=LaneGate)


class Shut(NamedTuple):
    gate: LaneGate
    until: int


class LaneGates:
    def __init__(self, lane: LaneContext) -> None:
        self._gates = {kind: kind(lane) for kind in KINDS}
        # Other parts of the lane use these two for every job.
        self.meter = self.get(Meter)
        self.pool = self.get(WorkerPool)
        self._sort()

    def __iter__(self) -> Iterator[LaneGate]:
        return iter(self._gates.values())

    def get(self, kind: type[G]) -> G:
        return cast(G, self._gates[kind])

    def shut(self, now: int) -> Shut | None:
        """The first gate that holds back the whole lane at this time."""
        for gate in self._before_slot:
            if (until := gate.free_at(_ANY_JOB, now)) > now:
                return Shut(gate, until)
        return None

    def surely_shut_until(self) -> int:
        """The time before which no job will go, whatever happens. Proofs may rely on it."""
        times = (gate.free_at(_ANY_JOB, 0) for gate in self._before_slot)
        return max((time for time in times if time < NEVER), default=0)

    def room(self, start: int, end: int, most: int) -> int:
        """How many jobs could be given a slot from `start` to `end`, up to `most`."""
        room = most
        for gate in self._before_slot:
            if (its_room := gate.room(start, end)) < room:
                room = its_room
        return room

    def holding(self, job: LiveJob) -> Shut | None:
        """The gate that puts off this job's release the longest, even if that time has passed."""
        longest = None
        for gate in self._on_queueing:
            if (until := gate.free_at(job, 0)) > (longest.until if longest else 0):
                longest = Shut(gate, until)
        return longest

    def take(self, job: LiveJob, at: int) -> None:
        """A job has been given the slot that starts at this time."""
        for gate in self._counting:
            gate.take(job, at)

    def refund(self, job: LiveJob, at: int) -> None:
        """A job that was given the slot at this time never left."""
        for gate in self._counting:
            gate.settle(job, at, None)

    def release(self, job: LiveJob) -> None:
        for gate in self._counting:
            gate.release(job)

    def next_change(self, now: int) -> int | None:
        return earliest(*[gate.next_change(now) for gate in self._changing])

    def state(self) -> Fields:
        state: Fields = {}
        for gate in self._stateful:
            state |= gate.state()
        return state

    def restore(self, state: Fields, tables: Tables, away: Sequence[LiveJob]) -> None:
        for gate in self:
            gate.restore(state, tables, away)
        self._sort()

    def _sort(self) -> None:
        """List the gates for each question. Most gates have no answer to most questions."""
        gates = [gate for gate in self if gate.applies]
        self._on_queueing = [gate for gate in gates if gate.asked is Asked.ON_QUEUEING]
        self._before_slot = [gate for gate in gates if gate.asked is Asked.BEFORE_SLOT]
        self._counting = [gate for gate in self._before_slot if _overrides(gate, "take")]
        self._stateful = [gate for gate in gates if _overrides(gate, "state")]
        self._changing = [gate for gate in gates if _overrides(gate, "next_change")]


def _overrides(gate: LaneGate, method: str) -> bool:
    return getattr(type(gate), method) is not getattr(LaneGate, method)
