"""The stored record of a lane's recent dispatches, from which its limits are counted.

Each dispatch has a number, which is its *claim*. On a wall lane, times here are steady times.
"""

from collections import OrderedDict
from collections.abc import Container, Iterator, Sequence

from streamsched.core.gates import cost_in
from streamsched.core.limits import Periods
from streamsched.engine.state import rows
from streamsched.engine.state.context import LaneContext
from streamsched.engine.state.rows import SentRow
from streamsched.engine.state.steps import JOBS_A_STEP, Steps
from streamsched.journal.tables import Row, Tables

# Some dispatches are kept past their windows, in case an operator makes a window longer.
_KEPT_LONGER = 1000
_ROW_BYTES = 48
# Past this many rows, old ones that lie close together are merged.
_MOST_ROWS = 50_000
# Merging makes a dispatch count longer, by at most its age divided by this.
_PRECISION = 1000


class SentLog:
    def __init__(self, lane: LaneContext) -> None:
        self.by_claim: OrderedDict[int, SentRow] = OrderedDict()  # the first to leave is first
        self.latest_at = 0
        self._lane = lane
        self._last_claim = 0
        self._most_rows = _MOST_ROWS

    @property
    def is_large(self) -> bool:
        return len(self.by_claim) > self._most_rows

    @property
    def stored_bytes(self) -> int:
        return len(self.by_claim) * _ROW_BYTES

    def append(self, row: SentRow) -> int:
        self._last_claim += 1
        self.store(self._last_claim, row)
        return self._last_claim

    def store(self, claim: int, row: SentRow) -> None:
        self.by_claim[claim] = row
        if row.at > self.latest_at:
            self.latest_at = row.at
        self._lane.changes.put(self._lane.tables.sent, str(claim), rows.write_sent(row))

    def forget(self, until: int, at_most: int) -> None:
        """Drop the dispatches up to a time. The journal loses them at its next clean-up."""
        sent = self.by_claim
        for _ in range(min(at_most, len(sent) - _KEPT_LONGER)):
            oldest = next(iter(sent.values()))
            if oldest.unsettled is not None or oldest.at > until:
                break
            sent.popitem(last=False)

    def condense(
        self, now: int, groups_after: int, calendars: Sequence[Periods], spared: Container[int]
    ) -> Steps:
        """Merge old rows, so that memory stays bounded however large a quota is.

        A merged row has the time of its latest dispatch, so a limit is never exceeded by it. Rows
        keep their groups only after the time `groups_after`.
        """
        latest: dict[tuple[object, ...], int] = {}
        for number, claim in enumerate(list(self.by_claim)[:-_KEPT_LONGER], 1):
            row = self.by_claim[claim]
            group = row.group if row.at > groups_after else None
            # Times are cut at a power of two, so that merging again moves nothing further.
            bits = (max(0, now - row.at) // _PRECISION // 2).bit_length()
            if row.unsettled is None and claim not in spared:
                periods = (each.number(row.at) for each in calendars)
                cell = bits, row.at >> bits, group, *periods, *(row.named_costs or ())
                if (earlier := latest.get(cell)) is not None:
                    self._merge(earlier, claim, group)
                latest[cell] = claim
            if not number % JOBS_A_STEP:
                yield
        self._most_rows = max(_MOST_ROWS, 2 * len(self.by_claim))

    def rows(self) -> Iterator[Row]:
        for claim in list(self.by_claim):
            row = self.by_claim.get(claim)
            yield self._lane.tables.sent, str(claim), row and rows.write_sent(row)

    def restore(self, tables: Tables) -> None:
        table = tables.pop(self._lane.tables.sent, {})
        self.by_claim.update((int(key), SentRow(*table[key])) for key in sorted(table, key=int))
        self._last_claim = max(self.by_claim, default=0)
        self.latest_at = max((row.at for row in self.by_claim.values()), default=0)

    def _merge(self, earlier: int, later: int, group: str | None) -> None:
        first, second = self.by_claim.pop(earlier), self.by_claim[later]
        cost, jobs, named = first.cost + second.cost, first.jobs + second.jobs, first.named_costs
        named = named and {name: each + cost_in(second, name) for name, each in named.items()}
        self.store(later, SentRow(max(first.at, second.at), cost, group, None, jobs, named))
        self._lane.changes.put(self._lane.tables.sent, str(earlier), None)
