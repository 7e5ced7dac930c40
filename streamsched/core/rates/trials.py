"""Tries a change on the queue before it is made: an arrival, or a job sent out of turn."""

from itertools import islice
from typing import Generic, cast

from streamsched.core.gates import NEVER
from streamsched.core.interface import Conflict
from streamsched.core.preference import Preference, RankedJobs
from streamsched.core.queue import E
from streamsched.core.rates.deadline_check import FEW, DeadlineCheck
from streamsched.core.rates.foresight import RateForesight
from streamsched.core.rates.queue import RateQueue
from streamsched.core.rates.rehearsal import StandIn
from streamsched.core.rates.seating import SeatForesight

_JUMPS_TRIED = 3
_PROOFS_FOLLOWED = 24
_DEADLINES_GUESSED = 8


class Trials(Generic[E]):
    """A lane that `promises` is a `reject` lane: it must meet every deadline that it admits."""

    def __init__(
        self,
        queue: RateQueue[E],
        foresight: RateForesight[E] | SeatForesight[E],
        check: DeadlineCheck[E],
        promises: bool,
    ) -> None:
        self._queue = queue
        self._foresight = foresight
        self._check = check
        self._promises = promises

    def out_of_turn(self, first: E, gone: int) -> E | None:
        """Dispatch a job ahead of `first` for its key's aim, after `gone` others in this slot."""
        queue = self._queue
        turn = queue.ready[0][:2]
        # If some job must miss, keyed jobs take turns at missing. Other jobs keep their place.
        may_swap = first.aim is not None and not self._promises
        for aim, order, rival in list(islice(queue.aimed, _JUMPS_TRIED)):
            if rival is first or (aim, order) > turn:
                break
            fits = queue.lane_free(rival, queue.now) == queue.now
            if not fits or queue.is_ruled_out(rival):
                continue
            if self._jump(rival, first, gone, may_swap=may_swap):
                return cast(E, rival)
        return None

    def preferred(
        self, preference: Preference[E], schedule: RankedJobs, first: E, gone: int
    ) -> E | None:
        """Dispatch the most preferred job that may go, which may be the `first`.

        If that job costs too much for now, this may have the lane save up for it instead.
        """
        queue, caution = self._queue, preference.caution
        queue.saving_until = -NEVER
        reserve = caution.reserve(first.deadline - queue.now)
        # Without an exact count each try may take a rehearsal, so there is only one.
        for rival in preference.first(_JUMPS_TRIED if self._foresight.exact else 1):
            free = queue.lane_free(rival, queue.now)
            both_late = rival.late and first.late and not self._promises
            if rival is first or (both_late and free == queue.now):
                queue.dispatch(rival)
                return rival
            if rival.late or free >= rival.deadline or queue.is_ruled_out(rival):
                continue
            if not caution.workers_keep_up(schedule, rival.deadline):
                continue
            if free == queue.now:
                if self._jump(rival, first, gone, may_swap=False, reserve=reserve):
                    return rival
            elif self._check.could_wait(free + reserve):
                queue.saving_until = free
                break
        return None

    def would_overload(self, entry: E) -> Conflict[E] | None:
        probe = cast(E, StandIn.newest(entry, entry.deadline))
        self._queue.add(probe)
        conflict = self.obstacle(probe, admitting=False)
        self._queue.remove(probe)
        return conflict

    def earliest_deadline(self, entry: E) -> int:
        queue, foresight = self._queue, self._foresight
        start = max(queue.now, entry.release)
        free = queue.lane_free(entry, start)
        deadline = (free if free < NEVER // 2 else start) + 1
        proofs = guesses = 0
        while guesses < _DEADLINES_GUESSED:
            queue.add(probe := cast(E, StandIn.newest(entry, deadline)))
            later = foresight.later_deadline(probe)
            # Rehearsals are slow, and the job has been refused with its own deadline already.
            in_vain = self._promises and deadline <= entry.deadline and not foresight.decided
            fits = (
                later is None
                and not in_vain
                and self._is_kept(probe, admitting=False, guessing=True)
            )
            queue.remove(probe)
            if fits:
                break
            if later is not None and (proofs := proofs + 1) <= _PROOFS_FOLLOWED:
                deadline = max(later, deadline + 1)
            else:
                guesses += 1
                deadline = max(later or deadline, deadline + (deadline - start) * 2**guesses // 2)
        return deadline

    def obstacle(self, entry: E, *, admitting: bool) -> Conflict[E] | None:
        """What is in the way of a job that is queued, but not yet known to foresight."""
        if entry.late:
            return None
        if witness := self._foresight.obstacle(entry):
            return Conflict(witness)
        return None if self._is_kept(entry, admitting=admitting) else Conflict(None)

    def _is_kept(self, entry: E, *, admitting: bool, guessing: bool = False) -> bool:
        """Whether a job may be admitted, given that no miss has been proved."""
        if not self._promises:
            return True
        if self._foresight.decided:
            if admitting:
                self._check.decided()
            return True
        return self._check.keeps(entry, admitting=admitting, guessing=guessing)

    def _jump(self, entry: E, first: E, gone: int, *, may_swap: bool, reserve: int = 0) -> bool:
        queue, foresight = self._queue, self._foresight
        crowded = foresight.misses and queue.due.size > FEW and entry.cost <= first.cost
        if not (foresight.exact or (may_swap and crowded)):
            return self._check.jump(
                entry, gone, may_swap=may_swap, promised=self._promises, reserve=reserve
            )
        if not foresight.spares(entry, gone, may_swap=may_swap, reserve=reserve):
            return False
        self._check.decided()
        queue.dispatch(entry)
        return True
