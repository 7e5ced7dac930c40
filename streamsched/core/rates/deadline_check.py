"""Checks that the dispatch rule will meet every pending deadline, if no other job arrives.

A `reject` lane needs this, because finding no proof of a miss does not show that there is none.
A bound on waits clears most jobs. Where it cannot, the few urgent jobs are rehearsed, or the whole
backlog is forecast.
"""

from typing import Generic

from streamsched.core.gates import NEVER
from streamsched.core.queue import E
from streamsched.core.rates.forecast import Forecast
from streamsched.core.rates.queue import RateQueue
from streamsched.core.rates.rehearsal import Rehearsal, rehearse
from streamsched.core.rates.waits import Extremes, WaitBound

# No more jobs than this are rehearsed just to let a keyed job go early.
FEW = 32
# Forecasts for preferred jobs play no more than this many jobs a slot, on average. With slots of a
# millisecond, that keeps them to about a tenth of the time.
_FORECAST_A_SLOT = 10
# A longer one would delay the slots of other lanes.
_MOST_FORECAST = 1000


class DeadlineCheck(Generic[E]):
    def __init__(self, queue: RateQueue[E], margin: int, *, spans_marked: bool) -> None:
        self._queue = queue
        self._margin = margin
        self._bound = WaitBound(queue, margin, spans_marked=spans_marked)
        self._extremes = Extremes()
        self._rehearsed_until = -NEVER
        # The latest rehearsal, while it still holds, and its horizon.
        self._rehearsed: tuple[Rehearsal, int] | None = None
        self._forecast: Forecast | None = None
        self._no_forecast_before = -NEVER

    def added(self, entry: E, *, checked: bool) -> None:
        self._extremes = self._with(entry)
        if not checked:
            self.disturbed()

    def decided(self) -> None:
        """Note that an exact count admitted a job, which the looser bound may not clear."""
        self._rehearsed_until = max(self._rehearsed_until, self._queue.due.last()[0])
        self.disturbed()

    def disturbed(self) -> None:
        """Note a change after which the latest rehearsal no longer holds."""
        self._rehearsed = self._forecast = None

    def keeps(self, entry: E, *, admitting: bool, guessing: bool = False) -> bool:
        """Whether a job on trial will be kept, and cost no other job its deadline or margin.

        For a caller that is only `guessing` at a deadline, a cautious no is good enough.
        """
        if self._forecast and not self._forecast.is_current:
            self._forecast = None
        if not guessing and (verdict := self._by_forecast(entry, admitting=admitting)) is not None:
            return verdict
        if (verdict := self._by_bound(entry, admitting=admitting)) is None and not guessing:
            self._forecast = Forecast.of(self._queue, self._margin, without=entry)
            verdict = self._by_forecast(entry, admitting=admitting)
        return bool(verdict)

    def _by_forecast(self, entry: E, *, admitting: bool) -> bool | None:
        verdict = self._forecast.takes(entry, keep=admitting) if self._forecast else None
        if verdict and admitting:
            self._rehearsed_until = max(self._rehearsed_until, self._queue.due.last()[0])
            self._rehearsed = None
        return verdict

    def _by_bound(self, entry: E, *, admitting: bool) -> bool | None:
        """None if too many jobs are in question for a rehearsal."""
        queue, due, now = self._queue, self._queue.due, self._queue.now
        extremes = self._with(entry)
        first = rank = due.rank((entry.deadline, entry.order))
        if queue.groups_matter or queue.waiting:
            # It may fill a window while a more urgent job is held back.
            first = min(rank, due.count(now if extremes.lent else max(now, entry.release)))
        last = due.count(
            max(entry.deadline + self._bound.widest + extremes.longest, self._rehearsed_until)
        )
        if unaffected := self._unaffected_rehearsal(entry, extremes):
            first = max(first, due.count(unaffected[1]))
        horizon = self._bound.unsure(now, first, last, extremes)
        if queue.ordered and self._bound.unsure(now, rank, rank + 1, extremes) is not None:
            # Only a look at the job by itself shows a retry that waits at the head of its group.
            horizon = entry.deadline if horizon is None else max(horizon, entry.deadline)
        if horizon is None:
            if admitting and not unaffected:
                self.disturbed()
            return True
        after = rehearse(queue, now, horizon, self._margin, extremes.longest)
        if after is None:
            return None
        if entry in after.close:
            return False
        if after.close:
            retried = queue.is_retried(entry)
            queue.remove(entry)
            before = rehearse(queue, now, horizon, self._margin, extremes.longest)
            queue.add(entry, retried=retried)
            if not (before and after.no_worse_than(before)):
                return False
        if admitting:
            self._rehearsed_until = max(self._rehearsed_until, horizon)
            self._rehearsed = after, horizon
        return True

    def could_wait(self, until: int) -> bool:
        """Whether every job is sure to be on time even if none goes before this slot."""
        return self._bound.unsure(until, 0, self._queue.due.size, self._extremes) is None

    def jump(
        self, entry: E, gone: int, *, may_swap: bool, promised: bool, reserve: int = 0
    ) -> bool:
        """Dispatch a job out of turn, after `gone` others in this slot, if no other loses by it.

        With `may_swap`, it is enough that no more jobs miss. Unless they were `promised` their
        deadlines, a large and tight backlog is searched only for the jobs that this overtakes.
        The others must be on time even if the next `reserve` slots are lost.
        """
        queue, due, extremes = self._queue, self._queue.due, self._extremes
        retried, overtaken = queue.is_retried(entry), due.rank((entry.deadline, entry.order))
        queue.dispatch(entry)
        now = queue.now + reserve + (queue.calendar.machines - gone <= due.size)
        horizon = self._bound.unsure(now, 0, due.size, extremes)
        if horizon is not None and not promised and due.count(horizon) > FEW:
            horizon = self._bound.unsure(now, 0, overtaken, extremes)
        if horizon is None:
            return True
        self._rehearsed_until = max(self._rehearsed_until, horizon)
        after = None
        if promised or due.count(horizon) <= FEW:
            after = rehearse(queue, now, horizon, self._margin, extremes.longest)
        if after and not after.close:
            return True
        if after is None and queue.preference and self._all_on_time(entry, reserve + 1):
            return True
        queue.undo_dispatch(entry, retried=retried)
        if after is None or (gone and now > queue.now):
            return False
        before = rehearse(queue, queue.now, horizon, self._margin, extremes.longest)
        harmless = before is not None and after.no_worse_than(before)
        if before and not harmless and may_swap and overtaken <= FEW:
            own = rehearse(queue, queue.now, entry.deadline, 0, extremes.longest)
            saved = entry not in before.missed and own is not None and entry in own.missed
            harmless = len(after.missed) <= len(before.missed) + saved
        if harmless:
            queue.dispatch(entry)
        return harmless

    def _all_on_time(self, dispatched: E, spare: int) -> bool:
        """The bound adds up the waits for each limit, so a backlog may fit well within it."""
        queue = self._queue
        if queue.now < self._no_forecast_before or queue.due.size > _MOST_FORECAST:
            return False
        self._no_forecast_before = queue.now + queue.due.size // _FORECAST_A_SLOT
        return Forecast.of(queue, self._margin + spare, without=dispatched) is not None

    def _with(self, entry: E) -> Extremes:
        """The extremes, widened to take in a job that has just been queued."""
        queue = self._queue
        old = self._extremes if len(queue) > 1 else Extremes()
        longest = entry.deadline - max(queue.now, entry.release)
        if queue.ordered:
            lent, until = (old.lent, old.lent_until) if old.lent_until > queue.now else (0, -NEVER)
            if (group := queue.group_of(entry)) and group.due.size:
                is_last = group.line[-1][1] is entry and group.retried is not entry
                latest = group.due.last()[0]
                if (gap := latest - (entry.deadline if is_last else group.due.first()[0])) > 0:
                    lent, until = max(lent, gap), max(until, latest)
            return Extremes(max(longest, old.longest), lent, until)
        return Extremes(longest) if longest > old.longest else old

    def _unaffected_rehearsal(self, entry: E, extremes: Extremes) -> tuple[Rehearsal, int] | None:
        """The latest rehearsal, if this arrival can make no difference to it."""
        if self._rehearsed is None or extremes.lent:
            return None
        outcome, horizon = self._rehearsed
        if outcome.edge is None or max(entry.release, self._queue.now) < outcome.edge_release:
            return None
        group = self._queue.group_of(entry) if self._queue.ordered else None
        if entry.deadline <= horizon or (group and group.line[-1][1] is not entry):
            return None
        return self._rehearsed if (entry.deadline, entry.order) > outcome.edge[:2] else None
