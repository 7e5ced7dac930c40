"""The last hour of each lane, sampled from its counts. It is kept only in memory."""

from array import array
from collections.abc import Iterator, Mapping

from streamsched.engine.lanes.lane import LiveLane
from streamsched.protocol.times import SECOND_NS

PERIOD_NS = 30 * SECOND_NS
PERIODS = 120
COUNTED = ("accepted", "dispatched", "missed", "shed", "failed")

# A row is a period's number, what it added to each count, and the backlog at its end.
_ROW = len(COUNTED) + 2
_LARGEST = 2**32 - 1


class _LaneHistory:
    """A period with no event and no change of backlog has no row, so idle lanes cost little."""

    __slots__ = ("backlog", "backlog_before", "counts", "rows")

    def __init__(self, counts: tuple[int, ...] = (0,) * len(COUNTED), backlog: int = 0) -> None:
        self.counts = counts
        self.backlog = self.backlog_before = backlog  # after the last row, and before the first
        self.rows = array("I")

    def sample(self, period: int, counts: tuple[int, ...], backlog: int) -> None:
        rows = self.rows
        if (counts, backlog) != (self.counts, self.backlog):
            if not rows or rows[-_ROW] != period:
                rows.extend([period] + [0] * (_ROW - 1))
            for place, (now, was) in enumerate(zip(counts, self.counts, strict=True), 1 - _ROW):
                # A count falls when a late answer shows that a job was done after all.
                rows[place] = max(0, min(rows[place] + now - was, _LARGEST))
            rows[-1] = min(backlog, _LARGEST)
            self.counts, self.backlog = counts, backlog
        while rows and rows[0] <= period - PERIODS:
            self.backlog_before = rows[_ROW - 1]
            del rows[:_ROW]

    def periods(self, last: int) -> list[list[int]]:
        rows = self.rows.tolist()
        stored = {rows[at]: rows[at + 1 : at + _ROW] for at in range(0, len(rows), _ROW)}
        periods, backlog = [], self.backlog_before
        for period in range(max(0, last + 1 - PERIODS), last + 1):
            periods.append(stored.get(period) or [0] * len(COUNTED) + [backlog])
            backlog = periods[-1][-1]
        return periods


class History:
    """Its times are steady, so a step of the clock does not disturb it."""

    def __init__(self, lanes: Mapping[str, LiveLane], steady_ns: int) -> None:
        self._lanes = lanes
        self._started_ns = steady_ns
        # What was counted before this run is left out. A lane that opens later starts from zero.
        self._of_lanes = {name: _LaneHistory(*_figures(lane)) for name, lane in lanes.items()}
        self._sampled = 0

    def sample_if_due(self, steady_ns: int) -> Iterator[None]:
        """Close the last period if it has ended. This yields after each lane."""
        if (period := self._period(steady_ns)) > self._sampled:
            for name in list(self._lanes):
                self._sample(name, period - 1)
                yield
            self._sampled = period

    def of(self, name: str, steady_ns: int) -> list[list[int]]:
        """For each period up to now, what it added to each of `COUNTED`, and then its backlog."""
        period = self._period(steady_ns)
        return self._sample(name, period).periods(period)

    def _period(self, steady_ns: int) -> int:
        return (steady_ns - self._started_ns) // PERIOD_NS

    def _sample(self, name: str, period: int) -> _LaneHistory:
        if (history := self._of_lanes.get(name)) is None:
            history = self._of_lanes[name] = _LaneHistory()
        # A viewer may have begun the next period already.
        latest = history.rows[-_ROW] if history.rows else 0
        history.sample(max(period, latest), *_figures(self._lanes[name]))
        return history


def _figures(lane: LiveLane) -> tuple[tuple[int, ...], int]:
    view = lane.view()
    return tuple(view.counts[name] for name in COUNTED), view.pending
