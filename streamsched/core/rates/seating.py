"""Foresight for an ordered lane with no limits. It ignores the order, so it may prove less."""

from collections.abc import Iterator
from typing import Generic, cast

from streamsched.core.foresight import Foresight
from streamsched.core.interface import Conflict, Loss
from streamsched.core.model import Witness
from streamsched.core.queue import E
from streamsched.core.rates.queue import RateQueue


class SeatForesight(Generic[E]):
    """This has the methods of `RateForesight`, and answers them from a matching of slots."""

    exact = False

    def __init__(self, queue: RateQueue[E], margin: int) -> None:
        self.unproven = 0
        self._queue = queue
        self._foresights = [
            Foresight(queue.calendar, queue.now, spare) for spare in sorted({0, margin})
        ]
        self._unreported = 0
        self._before_slot: int | None = None

    @property
    def misses(self) -> int:
        return self._foresights[0].matching.unseated

    @property
    def decided(self) -> bool:
        return not self._queue.largest_group

    @property
    def unsettled(self) -> bool:
        return self._unreported > 0

    def added(self, entry: E) -> Conflict[E] | None:
        seated, *_ = [foresight.add(entry) for foresight in self._foresights]
        return None if seated else Conflict(self._witness(entry))

    def obstacle(self, entry: E) -> Witness | None:
        foresight = self._blocking_foresight(entry)
        return foresight.witness(entry, self._queue.now, pending=False) if foresight else None

    def later_deadline(self, entry: E) -> int | None:
        if self._blocking_foresight(entry) is None:
            return None
        return max(foresight.earliest_deadline(entry.release) for foresight in self._foresights)

    def victims(self, entry: E) -> tuple[E, ...]:
        foresight = self._blocking_foresight(entry)
        return (cast(E, foresight.victim(entry)),) if foresight else ()

    def spares(self, entry: E, gone: int, *, may_swap: bool, reserve: int = 0) -> bool:
        foresight = self._foresights[0]
        spared = foresight.remove_for_front(entry, may_swap=may_swap)
        foresight.add(entry)
        return spared

    def removed(self, entry: E, *, missed: bool = False) -> None:
        for foresight in self._foresights:
            foresight.remove(entry)
        self._unreported = min(self._unreported, self.misses)

    def dispatched(self, entry: E) -> None:
        if entry.late:
            return
        if self._before_slot is None:
            self._before_slot = self.misses
        first = self._queue.first_deadline()
        for foresight in self._foresights:
            if first is None or entry.deadline <= first[0]:
                foresight.run(entry)
            else:
                foresight.remove(entry)

    def moved(self, *, harmless: bool) -> None:
        queue = self._queue
        before = self.misses if self._before_slot is None else self._before_slot
        self._before_slot = None
        for foresight in self._foresights:
            matching = foresight.matching
            if len(queue.waiting) == len(queue):
                first = min(queue.now, queue.waiting[0][0]) if queue.waiting else queue.now
                matching.skip(max(matching.floor, queue.calendar.position(first)))
            matching.lose(queue.calendar.position(queue.now))
        self._unreported += self.misses - before

    def delayed(self, entry: E) -> None:
        """A slot is spent whenever its job leaves, and even if it never does."""

    refunded = delayed

    def eased(self) -> None:
        """With no limits, costs make no difference."""

    def settle(self) -> Loss | None:
        misses, self._unreported = self._unreported, 0
        return Loss(0, misses, self.overfull_window()) if misses > 0 else None

    def overfull_window(self) -> Witness | None:
        doomed = self._foresights[0].matching.first_unseated()
        return None if doomed is None else self._witness(cast(E, doomed))

    def dismantle(self) -> Iterator[None]:
        for foresight in self._foresights:
            yield from foresight.dismantle()

    def _witness(self, doomed: E) -> Witness:
        return self._foresights[0].witness(doomed, self._queue.now, pending=True)

    def _blocking_foresight(self, entry: E) -> Foresight | None:
        return next(
            (foresight for foresight in self._foresights if not foresight.fits(entry)), None
        )
