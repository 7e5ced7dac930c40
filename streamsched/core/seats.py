"""Which job sits at which position: a sparse array with range queries.

Positions are grouped into blocks of 32, blocks into blocks of 32, and so on. Only blocks that
are in use are stored, so memory follows the number of jobs and not the size of their times.
"""

from collections.abc import Callable, Iterable

_SHIFT = 5
_MASK = (1 << _SHIFT) - 1
_ALL = (1 << (1 << _SHIFT)) - 1
_LEVELS = 9


class Claim:
    """A need for one position in `lo <= position < hi`; `at` is the one it holds, if any."""

    __slots__ = ("at", "hi", "lo", "order", "priority")

    at: int | None
    hi: int
    lo: int
    order: int
    priority: int

    def __lt__(self, other: "Claim") -> bool:
        return self.order < other.order


Pick = Callable[[Iterable[Claim]], Claim]


class Seats:
    def __init__(self) -> None:
        self.claims: dict[int, Claim] = {}
        # For each level, one bit for each child block that is completely taken.
        self._full: list[dict[int, int]] = [{} for _ in range(_LEVELS)]
        # For each level, the answers already worked out for its full blocks.
        self._picked: list[dict[int, dict[Pick, Claim]]] = [{} for _ in range(_LEVELS)]

    def take(self, position: int, claim: Claim) -> None:
        self.claims[position] = claim
        claim.at = position
        for full in self._full:
            block = position >> _SHIFT
            full[block] = bits = full.get(block, 0) | 1 << (position & _MASK)
            if bits != _ALL:
                return
            position = block

    def free(self, position: int) -> Claim:
        claim = self.claims.pop(position)
        for level, full in enumerate(self._full):
            block = position >> _SHIFT
            bits = full[block]
            if rest := bits ^ 1 << (position & _MASK):
                full[block] = rest
            else:
                del full[block]
            if bits != _ALL:
                break
            self._picked[level].pop(block, None)
            position = block
        return claim

    def hand_over(self, position: int, claim: Claim) -> None:
        """Give a taken position to another claim."""
        self.claims[position] = claim
        claim.at = position
        for picked in self._picked:
            position >>= _SHIFT
            # A block's answers are built from its children's, so none can lie above a gap.
            if picked.pop(position, None) is None:
                return

    def last_free(self, end: int) -> int:
        """The greatest free position below `end`."""
        full, index, level = self._full, end - 1, 0
        while not (gaps := ~full[level].get(index >> _SHIFT, 0) & (2 << (index & _MASK)) - 1):
            index = (index >> _SHIFT) - 1
            level += 1
        index = index & ~_MASK | gaps.bit_length() - 1
        while level:
            level -= 1
            index = index << _SHIFT | (full[level].get(index, 0) ^ _ALL).bit_length() - 1
        return index

    def first_free(self, start: int) -> int:
        """The least free position from `start` on."""
        full, index, level = self._full, start, 0
        while not (gaps := (full[level].get(index >> _SHIFT, 0) ^ _ALL) >> (index & _MASK)):
            index = (index >> _SHIFT) + 1
            level += 1
        index += (gaps & -gaps).bit_length() - 1
        while level:
            level -= 1
            gaps = full[level].get(index, 0) ^ _ALL
            index = index << _SHIFT | (gaps & -gaps).bit_length() - 1
        return index

    def taken(self, start: int, end: int) -> list[int]:
        if end - start < len(self.claims):
            return [position for position in range(start, end) if position in self.claims]
        return [position for position in self.claims if start <= position < end]

    def best(self, start: int, end: int, pick: Pick) -> Claim:
        """The claim that `pick` chooses from `start <= position < end`, which must all be taken."""
        candidates: list[Claim] = []
        level = 0
        while (first := start + _MASK >> _SHIFT) < (last := end >> _SHIFT):
            candidates += self._row(level, start, first << _SHIFT, pick)
            candidates += self._row(level, last << _SHIFT, end, pick)
            start, end, level = first, last, level + 1
        candidates += self._row(level, start, end, pick)
        return pick(candidates)

    def _row(self, level: int, start: int, end: int, pick: Pick) -> Iterable[Claim]:
        if not level:
            return map(self.claims.__getitem__, range(start, end))
        picked = self._picked[level - 1]
        row = []
        for block in range(start, end):
            try:
                row.append(picked[block][pick])
            except KeyError:
                claim = pick(self._row(level - 1, block << _SHIFT, block + 1 << _SHIFT, pick))
                picked.setdefault(block, {})[pick] = claim
                row.append(claim)
        return row
