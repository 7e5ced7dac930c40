"""When each wall lane next needs a tick."""

from heapq import heappop, heappush

from sortedcontainers import SortedDict

_LONGEST_GUARD_NS = 2_500_000
_CROWD = 16

# When a timer rings, and the slot length of its lanes.
_Timer = tuple[int, int]


class Timers:
    def __init__(self) -> None:
        self.next_ns: int | None = None
        self.busy_lanes = 0  # the most that have lately been due at once
        self._armed: dict[str, _Timer] = {}
        # Lanes with slots of one length mostly share a timer.
        self._future: SortedDict[_Timer, dict[str, None]] = SortedDict()
        # Lanes that are due go in the order in which they would lose their slots.
        self._due: list[tuple[int, _Timer, list[str]]] = []
        self._due_lanes = 0
        self._guard_ns = 0

    def arm(self, lane: str, due_ns: int, slot_ns: int) -> None:
        """Ask for a tick no later than `due_ns`. One that is too early does no harm."""
        if armed := self._armed.get(lane):
            if armed[0] <= due_ns:
                return
            if (lanes := self._future.get(armed)) is not None:
                lanes.pop(lane, None)
                if not lanes:
                    del self._future[armed]
        self._armed[lane] = timer = due_ns, slot_ns
        if (lanes := self._future.get(timer)) is None:
            lanes = self._future[timer] = {}
        lanes[lane] = None
        if self.next_ns is None or due_ns < self.next_ns:
            self._expect(timer)

    def rings_by(self, lane: str, at_ns: int) -> bool:
        armed = self._armed.get(lane)
        return armed is not None and armed[0] <= at_ns

    @property
    def crowded(self) -> bool:
        return self._due_lanes > _CROWD

    def is_near(self, now_ns: int) -> bool:
        """Whether work begun now might delay the next tick."""
        return self.next_ns is not None and now_ns >= self.next_ns - self._guard_ns

    def pop(self, now_ns: int) -> str | None:
        if self.next_ns is None or self.next_ns > now_ns:
            return None
        future, due = self._future, self._due
        while future and future.peekitem(0)[0][0] <= now_ns:
            timer, lanes = future.popitem(0)
            # A lane with upkeep left from long ago must not keep its place at the front.
            heappush(due, (max(timer[0] + timer[1] // 2, now_ns), timer, list(reversed(lanes))))
            self._due_lanes += len(lanes)
            self.busy_lanes = max(self._due_lanes, self.busy_lanes * 99 // 100)
        lane = due[0][2].pop()
        self._due_lanes -= 1
        self._armed.pop(lane, None)
        if not due[0][2]:
            heappop(due)
        if not due:
            self.next_ns = None
            if future:
                self._expect(future.peekitem(0)[0])
        return lane

    def _expect(self, timer: _Timer) -> None:
        self.next_ns, self._guard_ns = timer[0], min(timer[1] // 3, _LONGEST_GUARD_NS)
