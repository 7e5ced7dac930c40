"""Who should go first where no deadline decides: higher priority, and then groups in turn.

This only ranks the jobs that may go. A scheduler sends the first of them out of deadline order if
it can show that no other job loses by that.

Groups take turns in rounds. A group that has gone in this round waits for the next, and a round
ends when some group goes a second time. Jobs with no group take their turns as one group.
"""

from collections.abc import Collection, Iterator
from heapq import merge
from itertools import islice
from typing import Any, Generic, Literal, NamedTuple, Protocol, TypeVar

from sortedcontainers import SortedList

Prefer = Literal["priority", "turns"]

_DEADLINES_LOOKED_AT = 16
# A round also ends after this many more groups than are waiting, or new groups could prolong it.
_LONGEST_ROUND = 1000

# Whether it is late, its priority negated, its aim or deadline, its order, and the job itself.
_Rank = tuple[bool, int, int, int, Any]
# The same for a group's first job, with the group's round in the third place.
_Turn = tuple[bool, int, int, int, int, Any]


class Candidate(Protocol):
    deadline: int
    late: bool
    order: int
    priority: int

    @property
    def aim(self) -> int | None: ...

    @property
    def group(self) -> str | None: ...


class RankedJobs(Protocol):
    now: int

    @property
    def ranked_jobs(self) -> int: ...

    def deadline_at_rank(self, rank: int) -> int: ...


class Caution(NamedTuple):
    """Proofs assume that no time is lost. This says how much slower a lane is likely to be."""

    slots_a_job: float = 0  # how far apart the workers can start jobs
    slots_lost: int = 0  # before any deadline
    share_lost: float = 0  # of the time until a deadline

    def reserve(self, slots_left: int) -> int:
        """The slots to keep spare before a deadline that is this far off."""
        return self.slots_lost + int(self.share_lost * slots_left)

    def workers_keep_up(self, schedule: RankedJobs, deadline: int) -> bool:
        """Whether the jobs that are due before `deadline` could wait for one more to start."""
        rank, start = 0, schedule.now + self.slots_lost
        if not self.slots_a_job:
            return True
        for _ in range(_DEADLINES_LOOKED_AT):
            if rank >= schedule.ranked_jobs or (due := schedule.deadline_at_rank(rank)) >= deadline:
                return True
            # What fits by one deadline fits by every later one, so that many ranks are skipped.
            if (fitting := int((due - start) / self.slots_a_job) - 1) <= rank:
                return False
            rank = fitting
        return False


class _Line:
    __slots__ = ("is_open", "ranks", "round", "turn")

    def __init__(self, its_round: int) -> None:
        self.ranks: SortedList[_Rank] = SortedList()
        self.round = its_round
        self.is_open = True
        self.turn: _Turn | None = None


C = TypeVar("C", bound=Candidate)


class Preference(Generic[C]):
    def __init__(self, prefer: Collection[Prefer]) -> None:
        self.caution = Caution()
        self._by_priority = "priority" in prefer
        self._by_turns = "turns" in prefer
        self._ranks: dict[C, _Rank] = {}
        self._lines: dict[str | None, _Line] = {}
        self._turns: SortedList[_Turn] = SortedList()  # of the open lines
        self._round = 0
        self._gone_this_round: set[str | None] = set()

    def add(self, job: C) -> None:
        aim, priority = job.aim, job.priority if self._by_priority else 0
        due = job.deadline if aim is None else min(aim, job.deadline)
        self._ranks[job] = rank = job.late, -priority, due, job.order, job
        if (line := self._lines.get(group := job.group)) is None:
            line = self._lines[group] = _Line(self._round + (group in self._gone_this_round))
        line.ranks.add(rank)
        self._refresh(line)

    def discard(self, job: C) -> None:
        if rank := self._ranks.pop(job, None):
            line = self._lines[job.group]
            line.ranks.remove(rank)
            self._refresh(line)
            if not line.ranks:
                del self._lines[job.group]

    def set_open(self, group: str, is_open: bool) -> None:
        """Say whether a group may send. Say it again after adding a job to the group."""
        if (line := self._lines.get(group)) and line.is_open != is_open:
            line.is_open = is_open
            self._refresh(line)

    def went(self, job: C) -> None:
        """Any job that goes has used its group's turn, whatever it was chosen for."""
        if not self._by_turns:
            return
        gone, group = self._gone_this_round, job.group
        if group in gone or len(gone) > len(self._lines) + _LONGEST_ROUND:
            self._round += 1
            gone.clear()
        gone.add(group)
        if line := self._lines.get(group):
            line.round = self._round + 1
            self._refresh(line)

    def first(self, most: int) -> list[C]:
        """The first job of each group that may send, in order of preference."""
        return [turn[-1] for turn in islice(self._turns, most)]

    def upcoming(self, most: int) -> list[C]:
        """The jobs that would go next if no deadline or limit came between."""
        lines = [self._lines[job.group] for job in self.first(most)]
        return [turn[-1] for turn in islice(merge(*map(self._turns_of, lines)), most)]

    def dismantle(self) -> Iterator[None]:
        while self._ranks:
            self.discard(next(reversed(self._ranks)))
            if not len(self._ranks) % 64:
                yield

    def _turns_of(self, line: _Line) -> Iterator[_Turn]:
        for place, (late, priority, due, order, job) in enumerate(line.ranks):
            yield late, priority, line.round + place * self._by_turns, due, order, job

    def _refresh(self, line: _Line) -> None:
        turn = None
        if line.is_open and line.ranks:
            late, priority, due, order, job = line.ranks[0]
            turn = late, priority, line.round, due, order, job
        if turn != line.turn:
            if line.turn:
                self._turns.remove(line.turn)
            if turn:
                self._turns.add(turn)
            line.turn = turn
