"""Jobs in deadline order, with counts and sums over those that are due by any time."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from itertools import accumulate, chain, islice
from typing import Any

from streamsched.core.gates import cost_in

# A job's deadline, its order of arrival, and its entry.
Row = tuple[int, int, Any]

_LARGEST_BLOCK = 1024
_SMALLEST_BLOCK = 64


class _Block:
    """Neighbouring rows. `costliest` and `least` are None while they are not known."""

    __slots__ = ("costliest", "costs", "least", "marks", "rows")

    def __init__(self, rows: list[Row], costs: list[int], marks: list[Any]) -> None:
        self.rows, self.costs, self.marks = rows, costs, marks
        self.costliest: int | None = max(costs) if rows else None
        self.least: Any = min(marks) if rows else None


class DeadlineIndex:
    """A row's `rank` is how many rows come before it.

    Each row also carries a `mark`, such as its priority, so that the least in a range can be found.
    """

    __slots__ = (
        "_blocks",
        "_cost_starts",
        "_costliest",
        "_firsts",
        "_starts",
        "_sums",
        "cost",
        "size",
    )

    def __init__(self) -> None:
        self.size = 0
        self.cost = 0
        self._blocks = [_Block([], [], [])]
        self._sums = [0]
        # A lower bound on the rows of each block after the first.
        self._firsts: list[Row] = []
        self._starts: list[int] | None = None
        self._cost_starts: list[int] | None = None
        self._costliest: list[int] | None = None

    def add(self, row: Row, cost: int, mark: Any) -> None:
        at = bisect_right(self._firsts, row)
        block = self._blocks[at]
        index = bisect_left(block.rows, row)
        block.rows.insert(index, row)
        block.costs.insert(index, cost)
        block.marks.insert(index, mark)
        if block.costliest is not None and cost > block.costliest:
            block.costliest = cost
        if block.least is not None and mark < block.least:
            block.least = mark
        self._sums[at] += cost
        self.size += 1
        self.cost += cost
        self._starts = self._cost_starts = self._costliest = None
        if len(block.rows) > _LARGEST_BLOCK:
            self._regroup(at, at + 1)

    def remove(self, row: Row) -> None:
        at = bisect_right(self._firsts, row)
        block = self._blocks[at]
        index = bisect_left(block.rows, row)
        del block.rows[index]
        if (cost := block.costs.pop(index)) == block.costliest:
            block.costliest = None
        if block.marks.pop(index) == block.least:
            block.least = None
        self._sums[at] -= cost
        self.size -= 1
        self.cost -= cost
        self._starts = self._cost_starts = self._costliest = None
        if self._firsts and len(block.rows) < _SMALLEST_BLOCK:
            at = max(at - 1, 0)
            self._regroup(at, at + 2)

    def of_cost(self, name: str | None) -> "DeadlineIndex":
        """The jobs that have some of a named cost, with only that cost. With None, all of them."""
        return self

    def first(self) -> Row:
        return self._blocks[0].rows[0]

    def last(self) -> Row:
        return self._blocks[-1].rows[-1]

    def row(self, rank: int) -> Row:
        at, index = self._locate(rank)
        return self._blocks[at].rows[index]

    def rows(self, rank: int = 0) -> Iterator[Row]:
        at, index = self._locate(rank)
        later = (block.rows for block in islice(self._blocks, at + 1, None))
        return chain(islice(self._blocks[at].rows, index, None), chain.from_iterable(later))

    def count(self, deadline: int) -> int:
        """How many are due by `deadline`."""
        return self.rank((deadline + 1,))

    def rank(self, row: tuple[Any, ...]) -> int:
        at = bisect_right(self._firsts, row)
        rows = self._blocks[at].rows
        index = bisect_left(rows, row)
        if at == len(self._firsts):
            return self.size - len(rows) + index
        return self._block_starts()[at] + index if at else index

    def cost_before(self, rank: int) -> int:
        if rank >= self.size:
            return self.cost
        at, index = self._locate(rank)
        return (self._block_cost_starts()[at] if at else 0) + sum(self._blocks[at].costs[:index])

    def affordable(self, cost: int) -> int:
        """How many rows, from the first, cost no more than `cost` together."""
        if cost >= self.cost:
            return self.size
        if cost < self._sums[0]:
            at = rank = 0
        else:
            at = bisect_right(self._block_cost_starts(), cost) - 1
            rank, cost = self._block_starts()[at], cost - self._block_cost_starts()[at]
        return rank + bisect_right(list(accumulate(self._blocks[at].costs)), cost)

    def costliest(self, end: int) -> int:
        """A bound on the cost of each row before rank `end`. It is exact in the first block."""
        at, index = self._locate(end - 1)
        if not at:
            return max(self._blocks[0].costs[: index + 1])
        if self._costliest is None:
            for block in [each for each in self._blocks if each.costliest is None]:
                block.costliest = max(block.costs)
            self._costliest = list(accumulate([each.costliest or 0 for each in self._blocks], max))
        return self._costliest[at]

    def least_mark(self, start: int, end: int) -> Any:
        (first, start), (last, end) = self._locate(start), self._locate(end - 1)
        blocks = self._blocks
        if first == last:
            return min(blocks[first].marks[start : end + 1])
        whole = blocks[first + 1 : last]
        for block in [each for each in whole if each.least is None]:
            block.least = min(block.marks)
        edges = min(blocks[first].marks[start:]), min(blocks[last].marks[: end + 1])
        return min(*edges, *[each.least for each in whole])

    def dismantle(self) -> Iterator[None]:
        while self._blocks:
            self._blocks.pop()
            yield

    def _locate(self, rank: int) -> tuple[int, int]:
        blocks = self._blocks
        if rank < len(blocks[0].rows):
            return 0, rank
        if (index := rank - self.size + len(blocks[-1].rows)) >= 0:
            return len(blocks) - 1, index
        starts = self._block_starts()
        at = bisect_right(starts, rank) - 1
        return at, rank - starts[at]

    def _block_starts(self) -> list[int]:
        if self._starts is None:
            self._starts = list(accumulate([len(each.rows) for each in self._blocks], initial=0))
        return self._starts

    def _block_cost_starts(self) -> list[int]:
        if self._cost_starts is None:
            self._cost_starts = list(accumulate(self._sums, initial=0))
        return self._cost_starts

    def _regroup(self, start: int, end: int) -> None:
        """Make one or two blocks of a fair size out of these."""
        old = self._blocks[start:end]
        rows = list(chain.from_iterable(block.rows for block in old))
        costs = list(chain.from_iterable(block.costs for block in old))
        marks = list(chain.from_iterable(block.marks for block in old))
        half = len(rows) // 2
        parts = [slice(half), slice(half, None)] if len(rows) > _LARGEST_BLOCK else [slice(None)]
        self._blocks[start:end] = [_Block(rows[part], costs[part], marks[part]) for part in parts]
        self._sums[start:end] = [sum(costs[part]) for part in parts]
        self._firsts[start : end - 1] = [rows[half]] * (len(parts) - 1)


class _IndexByCostName(DeadlineIndex):
    __slots__ = ("_by_name",)

    def __init__(self, names: Iterable[str]) -> None:
        super().__init__()
        self._by_name = {name: DeadlineIndex() for name in names}

    def add(self, row: Row, cost: int, mark: Any) -> None:
        super().add(row, cost, mark)
        for name, index in self._by_name.items():
            if amount := cost_in(row[2], name):
                index.add(row, amount, mark)

    def remove(self, row: Row) -> None:
        super().remove(row)
        for name, index in self._by_name.items():
            if cost_in(row[2], name):
                index.remove(row)

    def of_cost(self, name: str | None) -> DeadlineIndex:
        return self if name is None else self._by_name[name]

    def dismantle(self) -> Iterator[None]:
        for index in self._by_name.values():
            yield from index.dismantle()
        yield from super().dismantle()


def new_index(cost_names: Iterable[str | None]) -> DeadlineIndex:
    names = [name for name in cost_names if name is not None]
    return _IndexByCostName(names) if names else DeadlineIndex()
