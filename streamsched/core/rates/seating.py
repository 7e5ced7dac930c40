"""Foresight for an ordered lane with no limits: what the slots prove, with the order left out."""

from collections.abc import Iterator
from typing import Generic, cast

from streamsched.core.foresight import Foresight
from streamsched.core.interface import Conflict, Loss
from streamsched.core.model import Witness
from streamsched.core.queue import E
from streamsched.core.rates.queue import RateQueue


class SeatForesight(Generic[E]):
    """Answers as `RateForesight` does."""

    exact = False

    def __init__(self, queue: RateQueue[E], margin: int) -> None:
        self.unproven = 0
        self._queue = queue
        self._views = [Foresight(queue.calendar, queue.now, spare) for spare in sorted({0, margin})]
        self._unreported = 0
        self._before_slot: int | None = None

    @property
    def misses(self) -> int:
        return self._views[0].matching.unseated

    @property
    def decided(self) -> bool:
        return not self._queue.largest_group

    @property
    def unsettled(self) -> bool:
        return self._unreported > 0

    def added(self, entry: E) -> Conflict[E] | None:
        seated, *_ = [view.add(entry) for view in self._views]
        return None if seated else Conflict(self._witness(entry))

    def obstacle(self, entry: E) -> Witness | None:
        view = self._blocking_view(entry)
        return view.witness(entry, self._queue.now, pending=False) if view else None

    def later_deadline(self, entry: E) -> int | None:
        if self._blocking_view(entry) is None:
            return None
        return max(view.earliest_deadline(entry.release) for view in self._views)

    def victims(self, entry: E) -> tuple[E, ...]:
        view = self._blocking_view(entry)
        return (cast(E, view.victim(entry)),) if view else ()

    def spares(self, entry: E, gone: int, *, may_swap: bool) -> bool:
        view = self._views[0]
        spared = view.remove_for_front(entry, may_swap=may_swap)
        view.add(entry)
        return spared

    def removed(self, entry: E, *, missed: bool = False) -> None:
        for view in self._views:
            view.remove(entry)
        self._unreported = min(self._unreported, self.misses)

    def dispatched(self, entry: E) -> None:
        if entry.late:
            return
        if self._before_slot is None:
            self._before_slot = self.misses
        first = self._queue.first_deadline()
        for view in self._views:
            if first is None or entry.deadline <= first[0]:
                view.run(entry)
            else:
                view.remove(entry)

    def moved(self, *, harmless: bool) -> None:
        queue = self._queue
        before = self.misses if self._before_slot is None else self._before_slot
        self._before_slot = None
        for view in self._views:
            matching = view.matching
            if len(queue.waiting) == len(queue):
                first = min(queue.now, queue.waiting[0][0]) if queue.waiting else queue.now
                matching.skip(max(matching.floor, queue.calendar.position(first)))
            matching.lose(queue.calendar.position(queue.now))
        self._unreported += self.misses - before

    def delayed(self, entry: E) -> None:
        """A slot is spent whenever its job leaves, and even if it never does."""

    refunded = delayed

    def settle(self) -> Loss | None:
        misses, self._unreported = self._unreported, 0
        return Loss(0, misses, self.overfull_window()) if misses > 0 else None

    def overfull_window(self) -> Witness | None:
        doomed = self._views[0].matching.first_unseated()
        return None if doomed is None else self._witness(cast(E, doomed))

    def dismantle(self) -> Iterator[None]:
        for view in self._views:
            yield from view.dismantle()

    def _witness(self, doomed: E) -> Witness:
        return self._views[0].witness(doomed, self._queue.now, pending=True)

    def _blocking_view(self, entry: E) -> Foresight | None:
        return next((view for view in self._views if not view.fits(entry)), None)
