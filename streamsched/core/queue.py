"""The earliest-deadline-first heap.

Why the earliest deadline is always a safe choice: take a best schedule that runs job B now while
a released job A has an earlier deadline. If it runs A later, swap them: B's deadline is no
earlier, so B is on time in A's old slot. If it never runs A, run A in B's place. Neither change
loses a job. So choosing A, and dropping jobs once they expire, misses as few as any schedule.
"""

from collections.abc import Callable, Iterator
from heapq import heappop, heappush
from typing import Any, Generic, TypeVar

from sortedcontainers import SortedList

from streamsched.core.gates import NamedCosts
from streamsched.core.gradual import empty_gradually
from streamsched.core.preference import Preference
from streamsched.core.seats import Claim

_TOLERATED_STALE_NODES = 1024
# Rebuilding a large heap would take longer than a slot, so each removal looks at a few nodes.
_SWEPT_A_REMOVAL = 4
_STRIDE = 2_654_435_761  # A prime stride spreads the swept nodes over the whole heap.


class Entry(Claim):
    """A job as the scheduler holds it. `order` is its place among equal deadlines."""

    __slots__ = ("deadline", "late", "node", "release")

    def __init__(self, release: int, deadline: int, priority: int, order: int) -> None:
        self.release = release
        self.deadline = deadline
        self.priority = priority
        self.order = order
        self.late = False
        # Removing a job only clears this. The heap later drops nodes that no entry points to.
        self.node: tuple[int, int, Any] | None = None

    @property
    def cost(self) -> int:
        return 1

    @property
    def named_costs(self) -> NamedCosts | None:
        return None

    @property
    def group(self) -> str | None:
        return None

    @property
    def place_in_group(self) -> tuple[int, int]:
        """The jobs of an ordered group leave in the order of this."""
        return self.release, self.order

    @property
    def aim(self) -> int | None:
        """The slot by which a keyed job would like to go, or None for a job with no key.

        It is the deadline of the oldest unsent job that this one has replaced. Without it, a key
        that is updated all the time would never reach the front. Passing the aim is not a miss.
        """
        return None


E = TypeVar("E", bound=Entry)


class EdfQueue(Generic[E]):
    __slots__ = (
        "_aiming",
        "_late",
        "_preference",
        "_ready",
        "_size",
        "_swept",
        "_waiting",
        "deadlines",
    )

    def __init__(self, *, ranked: bool = False, preference: Preference[E] | None = None) -> None:
        self._preference = preference  # It is told which jobs are released.
        # A heap cannot say which deadline has a given rank, so this list is kept on request.
        self.deadlines: SortedList[int] | None = SortedList() if ranked else None
        self._waiting: list[tuple[int, int, E]] = []
        self._ready: list[tuple[int, int, E]] = []
        self._late: list[tuple[int, int, E]] = []
        # Released jobs whose aim is before their deadline, by aim. They are in `_ready` too.
        self._aiming: list[tuple[int, int, Any]] = []
        self._size = 0
        self._swept = 0

    def __len__(self) -> int:
        return self._size

    def __iter__(self) -> Iterator[E]:
        for heap in (self._ready, self._waiting, self._late):
            yield from (node[2] for node in heap if node[2].node is node)

    def push(self, entry: E, now: int) -> None:
        self._size += 1
        if self.deadlines is not None and not entry.late:
            self.deadlines.add(entry.deadline)
        # A job whose deadline precedes its release must surface in time to be missed.
        wake = entry.release if entry.late or entry.release < entry.deadline else entry.deadline
        if wake > now:
            entry.node = node = (wake, entry.order, entry)
            heappush(self._waiting, node)
        else:
            self._make_ready(entry)

    def remove(self, entry: E) -> None:
        self._count_out(entry)
        heaps = (self._waiting, self._ready, self._late)
        if sum(map(len, heaps)) > 2 * self._size + _TOLERATED_STALE_NODES:
            for _ in range(_SWEPT_A_REMOVAL):
                self._swept += 1
                for heap in filter(None, heaps):
                    _sweep(heap, self._swept * _STRIDE % len(heap), _is_current)

    def release(self, now: int, at_most: int = -1) -> bool:
        """Release the jobs that are due. Returns True if `at_most` left some behind."""
        waiting = self._waiting
        while waiting and waiting[0][0] <= now:
            if not at_most:
                return True
            at_most -= 1
            # Taking from the end needs no reordering, which helps when many are due together.
            node = waiting.pop() if waiting[-1][0] <= now else heappop(waiting)
            if node[2].node is node:
                self._make_ready(node[2])
        return False

    def peek(self) -> E | None:
        """The released job with the earliest deadline, unless it is late."""
        return None if _top(self._ready) is None else self._ready[0][2]

    def pop(self) -> E | None:
        """The released job with the earliest deadline; a late one only if there is no other."""
        for heap in (self._ready, self._late):
            if _top(heap) is not None:
                entry = heappop(heap)[2]
                self._count_out(entry)
                return entry
        return None

    def next_deadline(self) -> int | None:
        return _top(self._ready)

    def next_release(self) -> int | None:
        return _top(self._waiting)

    def has_released(self) -> bool:
        return _top(self._ready) is not None or _top(self._late) is not None

    def is_routine(self, now: int) -> bool:
        """Whether a job is ready, and surely none is to be released or missed at `now`."""
        ready, waiting = self._ready, self._waiting
        if not ready or (waiting and waiting[0][0] <= now):
            return False
        node = ready[0]
        return node[0] > now and node[2].node is node

    def by_deadline(self) -> Iterator[E | None]:
        """The released jobs that are not late, in order. None marks a skipped entry."""
        return _in_order(self._ready)

    def by_release(self) -> Iterator[E | None]:
        """The jobs that are not yet released, in order. None marks a skipped entry."""
        return _in_order(self._waiting)

    def by_lateness(self) -> Iterator[E | None]:
        return _in_order(self._late)

    def has_aims(self) -> bool:
        aiming = self._aiming
        while aiming and not _aim_is_current(aiming[0]):
            heappop(aiming)
        return bool(aiming)

    def by_aim(self) -> Iterator[E | None]:
        """The released jobs whose aim is before their deadline, in order of aim."""
        return (node[2][2] if _aim_is_current(node) else None for node in _nodes(self._aiming))

    def dismantle(self) -> Iterator[None]:
        return empty_gradually(self._waiting, self._ready, self._late, self._aiming)

    def _count_out(self, entry: E) -> None:
        entry.node = None
        self._size -= 1
        if self._preference:
            self._preference.discard(entry)
        if self.deadlines is not None and not entry.late:
            self.deadlines.remove(entry.deadline)

    def _make_ready(self, entry: E) -> None:
        entry.node = node = (entry.deadline, entry.order, entry)
        if self._preference:
            self._preference.add(entry)
        if entry.late:
            heappush(self._late, node)
            return
        heappush(self._ready, node)
        if (aim := entry.aim) is not None and aim < entry.deadline:
            aiming = self._aiming
            heappush(aiming, (aim, entry.order, node))
            for _ in range(_SWEPT_A_REMOVAL):
                self._swept += 1
                _sweep(aiming, self._swept * _STRIDE % len(aiming), _aim_is_current)


_Node = tuple[int, int, Any]


def _is_current(node: _Node) -> bool:
    return node[2].node is node


def _aim_is_current(node: _Node) -> bool:
    return _is_current(node[2])


def _sweep(heap: list[_Node], index: int, is_current: Callable[[_Node], bool]) -> None:
    """Drop the node at `index` if it is stale. Its ancestors move down, which frees the top."""
    if not is_current(heap[index]):
        while index:
            parent = (index - 1) // 2
            heap[index], index = heap[parent], parent
        heappop(heap)


def _top(heap: list[tuple[int, int, E]]) -> int | None:
    while heap:
        node = heap[0]
        if node[2].node is node:
            return node[0]
        heappop(heap)
    return None


def _in_order(heap: list[tuple[int, int, E]]) -> Iterator[E | None]:
    return (node[2] if node[2].node is node else None for node in _nodes(heap))


def _nodes(heap: list[_Node]) -> Iterator[_Node]:
    # Flat keys compare in half the time of whole nodes.
    frontier, size = [(0, 0, 0)] if heap else [], len(heap)
    while frontier:
        index = heappop(frontier)[2]
        yield heap[index]
        if (child := 2 * index + 1) < size:
            node = heap[child]
            heappush(frontier, (node[0], node[1], child))
            if child + 1 < size:
                node = heap[child + 1]
                heappush(frontier, (node[0], node[1], child + 1))
