"""Keeps the work of answering out of the way of slots, which start on the same event loop."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Hashable
from itertools import islice

from streamsched.node.state import NodeState

_PIECE_NS = 250_000
# Slots can come so thick that there is never a gap. A piece is then done anyway.
_PATIENCE_S = 0.01
_POLL_S = 0.001
_RUNNERS_HEEDED = 1024
# A view is kept for this many times as long as it took to make, which caps its share of a core.
_KEEP_FACTOR = 20
_SHORTEST_KEEP_NS = 400_000_000
_LONGEST_KEEP_NS = 5_000_000_000
_VIEWS_KEPT = 64
_CHUNK_BYTES = 32_768


class Body:
    """An answer, in chunks that are each quick to join and to send."""

    def __init__(self, start: bytes = b"") -> None:
        self.chunks = [bytearray(start)]

    def add(self, data: bytes) -> None:
        if len(self.chunks[-1]) >= _CHUNK_BYTES:
            self.chunks.append(bytearray())
        self.chunks[-1] += data


class Pace:
    """Cuts one task's work into pieces."""

    def __init__(self, state: NodeState) -> None:
        self._state = state
        self._started_ns = time.perf_counter_ns()
        self._earlier_ns = 0

    @property
    def worked_ns(self) -> int:
        return self._earlier_ns + time.perf_counter_ns() - self._started_ns

    async def step(self) -> None:
        """Rest if this piece is used up."""
        if time.perf_counter_ns() - self._started_ns >= _PIECE_NS:
            await self.rest()

    async def rest(self) -> None:
        """Let the scheduler run, and start a new piece clear of the next slot."""
        self._earlier_ns = self.worked_ns
        await asyncio.sleep(0)
        give_up = time.monotonic() + _PATIENCE_S
        while self._slot_is_near() and time.monotonic() < give_up:
            await asyncio.sleep(_POLL_S)
        self._started_ns = time.perf_counter_ns()

    def _slot_is_near(self) -> bool:
        now_ns = time.time_ns()
        return any(
            not runner.engine.spare_ns(now_ns)
            for runner in islice(self._state.runners.values(), _RUNNERS_HEEDED)
        )


class Views:
    """Makes one view at a time, and shares it among all who ask while it is fresh."""

    def __init__(self, state: NodeState) -> None:
        self._state = state
        self._kept: dict[Hashable, tuple[int, Body]] = {}
        self._making = asyncio.Lock()

    async def get(self, key: Hashable, make: Callable[[Pace], Awaitable[Body]]) -> Body:
        if body := self._fresh(key):
            return body
        async with self._making:
            if body := self._fresh(key):
                return body
            pace = Pace(self._state)
            await pace.rest()
            body = await make(pace)
            self._kept.pop(key, None)
            if len(self._kept) >= _VIEWS_KEPT:
                del self._kept[next(iter(self._kept))]
            keep_ns = min(max(pace.worked_ns * _KEEP_FACTOR, _SHORTEST_KEEP_NS), _LONGEST_KEEP_NS)
            self._kept[key] = time.monotonic_ns() + keep_ns, body
            return body

    def _fresh(self, key: Hashable) -> Body | None:
        kept = self._kept.get(key)
        return kept[1] if kept and time.monotonic_ns() < kept[0] else None
