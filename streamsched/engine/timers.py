"""When each wall lane next needs a tick."""

from heapq import heappop, heappush

from sortedcontainers import SortedList

_LONGEST_GUARD_NS = 2_500_000


class Timers:
    def __init__(self) -> None:
        self._armed: dict[str, tuple[int, int, str]] = {}
        self._future: SortedList[tuple[int, int, str]] = SortedList()
        # Lanes that are due go in the order in which they would lose their slots.
        self._due: list[tuple[int, str]] = []
        self.next_ns: int | None = None
        self._guard_ns = 0

    def arm(self, lane: str, due_ns: int, slot_ns: int) -> None:
        """Ask for a tick no later than `due_ns`. One that is too early does no harm."""
        if armed := self._armed.get(lane):
            if armed[0] <= due_ns:
                return
            self._future.discard(armed)
        self._armed[lane] = timer = (due_ns, slot_ns, lane)
        self._future.add(timer)
        if self.next_ns is None or due_ns < self.next_ns:
            self._expect(timer)

    def rings_by(self, lane: str, at_ns: int) -> bool:
        armed = self._armed.get(lane)
        return armed is not None and armed[0] <= at_ns

    def is_near(self, now_ns: int) -> bool:
        """Whether work begun now, with its commit, might delay the next tick."""
        return self.next_ns is not None and now_ns >= self.next_ns - self._guard_ns

    def pop(self, now_ns: int) -> str | None:
        if self.next_ns is None or self.next_ns > now_ns:
            return None
        while self._future and self._future[0][0] <= now_ns:
            due_ns, slot_ns, lane = self._future.pop(0)
            # A lane with upkeep left from long ago must not keep its place at the front.
            heappush(self._due, (max(due_ns + slot_ns // 2, now_ns), lane))
        lane = heappop(self._due)[1]
        self._armed.pop(lane, None)
        if not self._due:
            self.next_ns = None
            if self._future:
                self._expect(self._future[0])
        return lane

    def _expect(self, timer: tuple[int, int, str]) -> None:
        self.next_ns, self._guard_ns = timer[0], min(timer[1] // 3, _LONGEST_GUARD_NS)
