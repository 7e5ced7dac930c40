"""The earliest-deadline-first heap.

Why the earliest deadline is always a safe choice: take a best schedule that runs job B now while
a released job A has an earlier deadline. If it runs A later, swap them: B's deadline is no
earlier, so B is on time in A's old slot. If it never runs A, run A in B's place. Neither change
loses a job. So choosing A, and dropping jobs once they expire, misses as few as any schedule.
"""

from collections.abc import Iterator
from heapq import heapify, heappop, heappush
from typing import Any, Generic, TypeVar

from streamsched.core.seats import Claim

_TOLERATED_STALE_NODES = 1024


class Entry(Claim):
    """A job as the scheduler holds it. `order` is its place among equal deadlines."""

    __slots__ = ("deadline", "late", "node", "release")

    def __init__(self, release: int, deadline: int, priority: int, order: int) -> None:
        self.release = release
        self.deadline = deadline
        self.priority = priority
        self.order = order
        self.late = False
        # Removal only clears this; the heap drops a node that its entry no longer points to.
        self.node: tuple[int, int, Any] | None = None


E = TypeVar("E", bound=Entry)


class EdfQueue(Generic[E]):
    def __init__(self) -> None:
        self._waiting: list[tuple[int, int, E]] = []
        self._ready: list[tuple[int, int, E]] = []
        self._late: list[tuple[int, int, E]] = []
        self._size = 0

    def __len__(self) -> int:
        return self._size

    def __iter__(self) -> Iterator[E]:
        for heap in (self._ready, self._waiting, self._late):
            yield from (node[2] for node in heap if node[2].node is node)

    def push(self, entry: E, now: int) -> None:
        self._size += 1
        # A job whose deadline precedes its release must surface in time to be missed.
        wake = entry.release if entry.late else min(entry.release, entry.deadline)
        if wake > now:
            entry.node = node = (wake, entry.order, entry)
            heappush(self._waiting, node)
        else:
            self._make_ready(entry)

    def remove(self, entry: E) -> None:
        entry.node = None
        self._size -= 1
        heaps = (self._waiting, self._ready, self._late)
        if sum(map(len, heaps)) > 2 * self._size + _TOLERATED_STALE_NODES:
            for heap in heaps:
                heap[:] = [node for node in heap if node[2].node is node]
                heapify(heap)

    def release(self, now: int) -> None:
        while (wake := _top(self._waiting)) is not None and wake <= now:
            self._make_ready(heappop(self._waiting)[2])

    def pop(self) -> E | None:
        """The released job with the earliest deadline; a late one only if there is no other."""
        for heap in (self._ready, self._late):
            if _top(heap) is not None:
                entry = heappop(heap)[2]
                entry.node = None
                self._size -= 1
                return entry
        return None

    def next_deadline(self) -> int | None:
        return _top(self._ready)

    def next_release(self) -> int | None:
        return _top(self._waiting)

    def has_released(self) -> bool:
        return _top(self._ready) is not None or _top(self._late) is not None

    def by_deadline(self) -> Iterator[E | None]:
        """Released jobs that are not late, in order. None stands for a removed one passed over."""
        return _in_order(self._ready)

    def by_release(self) -> Iterator[E | None]:
        """Likewise, the jobs not yet released."""
        return _in_order(self._waiting)

    def _make_ready(self, entry: E) -> None:
        entry.node = node = (entry.deadline, entry.order, entry)
        heappush(self._late if entry.late else self._ready, node)


def _top(heap: list[tuple[int, int, E]]) -> int | None:
    while heap:
        node = heap[0]
        if node[2].node is node:
            return node[0]
        heappop(heap)
    return None


def _in_order(heap: list[tuple[int, int, E]]) -> Iterator[E | None]:
    frontier = [(heap[0], 0)] if heap else []
    while frontier:
        node, index = heappop(frontier)
        yield node[2] if node[2].node is node else None
        for child in range(2 * index + 1, min(2 * index + 3, len(heap))):
            heappush(frontier, (heap[child], child))
