"""Whose status is published next. The more lanes change, the less often each one's is."""

from streamsched.protocol.times import MILLISECOND_NS

_INTERVAL_NS = 250 * MILLISECOND_NS
_COST_NS = 5 * MILLISECOND_NS


class StatusQueue:
    def __init__(self) -> None:
        self._changed: dict[str, None] = {}
        self._round: dict[str, None] = {}
        self._next_round_ns = 0
        # Someone is waiting for these, so they do not queue behind thousands of others.
        self._asked: dict[str, None] = {}
        self._rested_ns: dict[str, int] = {}

    def changed(self, lane: str) -> None:
        self._changed[lane] = None

    def asked(self, lane: str) -> None:
        self._asked[lane] = None

    def forget_times(self) -> None:
        self._next_round_ns = 0
        self._rested_ns.clear()

    @property
    def due_ns(self) -> int | None:
        if self._round:
            return 0
        round_ns = self._next_round_ns if self._changed else None
        if not self._asked:
            return round_ns
        asked_ns = self._rested_ns.get(next(iter(self._asked)), 0)
        return asked_ns if round_ns is None else min(asked_ns, round_ns)

    def pop(self, now_ns: int) -> str | None:
        """Call it when due. None if the next lane has been reported too lately."""
        lane = next(iter(self._asked), None)
        if lane is None or self._rested_ns.get(lane, 0) > now_ns:
            if not self._round:
                self._round, self._changed = self._changed, {}
                self._next_round_ns = now_ns + max(_INTERVAL_NS, len(self._round) * _COST_NS)
            lane = self._round.popitem()[0]
            if self._rested_ns.get(lane, 0) > now_ns:
                self._changed[lane] = None
                self._next_round_ns = min(self._next_round_ns, self._rested_ns[lane])
                return None
        for waiting in (self._asked, self._round, self._changed):
            waiting.pop(lane, None)
        self._rested_ns[lane] = now_ns + _INTERVAL_NS
        return lane
