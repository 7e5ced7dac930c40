"""A rate lane's decisions: who is admitted, who leaves in each slot, and who has missed."""

from collections.abc import Callable, Collection, Container, Iterable, Iterator
from heapq import merge
from itertools import chain
from typing import Any

from streamsched.core.calendar import Calendar
from streamsched.core.gates import NEVER, Load
from streamsched.core.interface import Conflict, Loss, Schedule, Wait
from streamsched.core.limits import UNBOUNDED_MACHINES, Rates
from streamsched.core.model import OnMiss, OverloadPolicy, Witness
from streamsched.core.preference import Prefer
from streamsched.core.queue import E
from streamsched.core.rates import outlook
from streamsched.core.rates.capacity import open_slots
from streamsched.core.rates.deadline_check import DeadlineCheck
from streamsched.core.rates.favouring import Favouring, weakness
from streamsched.core.rates.foresight import RateForesight
from streamsched.core.rates.queue import RateQueue
from streamsched.core.rates.rules import DispatchRules
from streamsched.core.rates.seating import SeatForesight
from streamsched.core.rates.trials import Trials

_PASSED_OVER_A_PIECE = 32


class RateScheduler(Schedule[E]):
    """No two pending jobs may have the same `order`, and a pending job must not change."""

    proves_all = False

    def __init__(
        self,
        calendar: Calendar,
        rates: Rates,
        *,
        now: int = 0,
        on_miss: OnMiss = "drop",
        overload: OverloadPolicy = "warn",
        margin: int = 0,
        ordered: bool = False,
        acks: bool = False,
        count_from_answer: bool = False,
        prefer: Collection[Prefer] = (),
        offline: Container[str] | None = None,
        foresee: bool = True,
    ) -> None:
        self.calendar = calendar
        self.rates = rates
        self.now = now
        self._overload = overload
        mark: Callable[[E], Any] = weakness if overload == "shed" else self._span
        rules = DispatchRules(on_miss, ordered, acks, count_from_answer, prefer, offline)
        self._queue = queue = RateQueue(calendar, rates, now, rules, mark)
        self.preference = queue.preference
        self._check = DeadlineCheck(queue, margin, spans_marked=overload != "shed")
        by_slots = not rates and calendar.machines < UNBOUNDED_MACHINES
        self._foresight: RateForesight[E] | SeatForesight[E] | None = None
        self._trials: Trials[E] | None = None
        if foresee:
            self._foresight = (SeatForesight if by_slots else RateForesight)(queue, margin)
            self._trials = Trials(queue, self._foresight, self._check, overload == "reject")
        # The slot in which each job of the latest run is counted.
        self._sent: dict[E, int] = {}
        self._unreported: Loss | None = None
        self._favouring = Favouring(queue) if overload == "shed" else None

    def __len__(self) -> int:
        return len(self._queue)

    def __iter__(self) -> Iterator[E]:
        queue = self._queue
        return chain(
            (row[2] for row in chain(queue.ruled_out.rows(), queue.due.rows())), queue.late.jobs
        )

    @property
    def unavoidable_misses(self) -> int:
        return self._foresight.misses if self._foresight else 0

    @property
    def warned(self) -> int:
        return self._foresight.misses + self._foresight.unproven if self._foresight else 0

    def take_as_warned(self, misses: int) -> None:
        if self._foresight:
            self._foresight.unproven = max(0, misses - self._foresight.misses)

    def overfull_window(self) -> Witness | None:
        return self._foresight.overfull_window() if self._foresight else None

    def would_overload(self, entry: E) -> Conflict[E] | None:
        return self._trials.would_overload(entry) if self._trials else None

    def earliest_deadline(self, entry: E) -> int:
        """Where there is no proof either way this is a guess, with room to spare."""
        if self._trials is None:
            return max(self.now, entry.release) + 1
        return self._trials.earliest_deadline(entry)

    def admit(self, entry: E) -> Conflict[E] | None:
        conflict = self._weigh(entry)
        queued = conflict is None or (conflict.shed and entry not in conflict.shed)
        if self._favouring and queued and (ahead := self._favouring.in_the_way(entry)):
            for victim in ahead.shed:
                self.remove(victim)
            return (
                Conflict(conflict.witness, shed=conflict.shed + ahead.shed) if conflict else ahead
            )
        return conflict

    def _weigh(self, entry: E) -> Conflict[E] | None:
        if self._overload == "warn" or entry.late or self._trials is None:
            return self.place(entry)
        queue = self._queue
        queue.add(entry, retried=(retried := queue.finish(entry)))
        if (conflict := self._trials.obstacle(entry, admitting=True)) is None:
            return self._added(entry, checked=self._overload == "reject")
        assert self._foresight is not None
        victims = self._foresight.victims(entry) if self._overload == "shed" else ()
        queue.remove(entry)
        if self._overload == "reject":
            return Conflict(conflict.witness, refused=True)
        if self._favouring:
            self._favouring.lost(entry)
        if entry not in victims:
            for victim in victims:
                self.remove(victim)
            queue.add(entry, retried=retried)
            self._added(entry)
        return Conflict(conflict.witness, shed=victims)

    def place(self, entry: E) -> Conflict[E] | None:
        self._queue.add(entry, retried=self._queue.finish(entry))
        return self._added(entry)

    def replace(self, old: E, new: E) -> Conflict[E] | None:
        retried = self._queue.is_retried(old)
        if self.remove_to_replace(old) or new.late:
            self.place(new)
            return None
        conflict = self.admit(new)
        if conflict and (conflict.refused or new in conflict.shed):
            self._queue.add(old, retried=retried)
            self._added(old)
            return Conflict(conflict.witness, refused=True)
        return conflict

    def remove_to_replace(self, old: E) -> bool:
        before, foresight = self.unavoidable_misses, self._foresight
        self.remove(old)
        if foresight is None or foresight.misses >= before or foresight.unsettled:
            return False
        # A costlier successor, or one in another group, could do more harm than the old job.
        return not (self.rates.cost or self._queue.groups_always_matter) and (
            foresight.exact or self._overload == "warn"
        )

    def remove(self, entry: E) -> None:
        self._queue.remove(entry)
        self._check.disturbed()
        if (foresight := self._foresight) and not entry.late:
            doomed = foresight.misses
            foresight.removed(entry)
            if doomed:
                self._unreported = self._settle_foresight()

    def finish(self, entry: E) -> None:
        self._queue.finish(entry)

    def occupy(self, entry: E, *, counts_from_answer: bool = False) -> None:
        self._queue.occupy(entry, counts_from_answer=counts_from_answer)

    def answered(self, entry: E, slot: int) -> None:
        self._sent.pop(entry, None)
        if entry in self._queue.unsettled:
            self._recount(entry, NEVER, max(slot, self.now))

    def charge(self, slot: int, load: Load, jobs: int = 1) -> None:
        queue = self._queue
        queue.charge_past(load, slot, jobs)
        queue.own_history_from = max(queue.own_history_from, slot + self.rates.widest)

    def correct(self, stated: Load, real: Load, slot: int) -> Iterator[None]:
        self._check.disturbed()
        eased = self._queue.correct(stated, real, slot)
        if eased:
            yield from self._queue.forget_rulings()
        if self._foresight and eased:
            self._unreported = None
            self._foresight.eased()
        elif self._foresight:
            self._foresight.moved(harmless=False)

    def look_at_group(self, group: str) -> None:
        self._queue.look_at_group(group)

    def forget_charges(self) -> Iterator[None]:
        self._sent = {}
        self._check.disturbed()
        return self._queue.forget_charges()

    def hold(self, group: str, until: int) -> bool:
        self._check.disturbed()
        return self._queue.hold(group, until)

    def delay(self, entry: E, slot: int) -> None:
        if slot > (counted := self._sent.get(entry, slot)) and entry not in self._queue.unsettled:
            self._sent[entry] = slot
            self._recount(entry, counted, slot)

    def refund(self, entry: E) -> None:
        counted = self._sent.pop(entry, NEVER)
        if counted != NEVER or entry in self._queue.unsettled:
            self._queue.refund(entry, counted)
            self._check.disturbed()
            if self._foresight:
                self._unreported = None
                self._foresight.refunded(entry)

    def next_event(self) -> int | None:
        queue = self._queue
        release = queue.waiting[0][0] if queue.waiting else None
        events = (queue.next_start(), release, self.next_deadline())
        return min((slot for slot in events if slot is not None), default=None)

    def is_routine(self) -> bool:
        return False  # any slot may be one that the limits keep empty

    def next_deadline(self) -> int | None:
        """Here the most urgent job counts even if it is not yet released."""
        row = self._queue.first_deadline()
        return None if row is None else row[0]

    def release_some(self) -> bool:
        return self._queue.release_some()

    def expire_one(self, reached: int) -> E | None:
        queue = self._queue
        if (row := queue.first_deadline()) is None or row[0] > reached:
            return None
        entry: E = row[2]
        retried = queue.is_retried(entry)
        queue.remove(entry)
        if self._foresight:
            self._foresight.removed(entry, missed=True)
        # A warning that is still unreported counted this job, so its witness no longer holds.
        self._unreported = None
        queue.requeue_if_late(entry, retried=retried)
        if self._favouring:
            self._favouring.lost(entry)
        return entry

    def run(
        self, to: int, room: int | None = None, unready: Callable[[E], bool] | None = None
    ) -> Iterator[E | None]:
        """`unready` is not used: under a limit, passing a job over is rarely known to be safe."""
        queue, foresight = self._queue, self._foresight
        while queue.has_timers_due():
            if queue.release_some() or queue.has_timers_due():
                yield None
        harmless = foresight is not None and foresight.exact
        if (event := self.next_event()) is None or event > self.now:
            self._move(to if event is None else min(event, to), harmless=harmless)
            return
        sent = self._sent = {}
        queue.start_slot()
        if foresight and foresight.unproven:
            self.take_as_warned(min(self.warned, len(queue)))
        # Where foresight is exact, shedding alone protects the important jobs.
        favouring = None if foresight is None or foresight.exact else self._favouring
        most, passed = self.calendar.machines, 0
        for first in queue.turns():
            if first is None:
                if not (passed := passed + 1) % _PASSED_OVER_A_PIECE:
                    yield None
                continue
            if len(sent) == most:
                break
            if room is not None and len(sent) >= room:
                harmless = False
                self._check.disturbed()
                break
            if (entry := self._dispatch_next(first, favouring)) is None:
                break
            if entry is not first:
                self._check.disturbed()
            if self.preference:
                self.preference.went(entry)
            sent[entry] = self.now
            if foresight:
                foresight.dispatched(entry)
            yield entry
        self._move(self.now + 1, harmless=harmless)

    def advance(self, to: int) -> Iterator[tuple[E, int, int | None]]:
        """Run every slot before `to`, yielding job, slot and machine, which is None for a miss."""
        while True:
            while missed := self.expire_one(self.now):
                yield missed, self.now, None
            if (slot := self.now) >= to:
                return
            for machine, entry in enumerate(filter(None, self.run(to))):
                yield entry, slot, machine

    def lose(self, to: int) -> Loss:
        """Slots count as lost only from the first in which a job could have gone."""
        if to <= self.now:
            return Loss(0)
        start, foresight = self._queue.next_start(), self._foresight
        slots = 0 if start is None or start >= to else open_slots(self.calendar, start, to)
        self._move(to, harmless=not slots and foresight is not None and foresight.exact)
        if slots:
            self._check.disturbed()
        loss = self._settle_foresight()
        return Loss(slots, loss.misses, loss.witness) if loss else Loss(slots)

    @property
    def unsettled(self) -> bool:
        if self._unreported or self._queue.has_timers_due():
            return True
        return self._foresight is not None and self._foresight.unsettled

    def settle(self) -> Loss | None:
        self._queue.release_some()
        return self._settle_foresight()

    def upcoming(self, until: int, most: int) -> Iterable[E]:
        return outlook.upcoming(self._queue, until, most)

    @property
    def ranked_jobs(self) -> int:
        return self._queue.due.size + self._queue.ruled_out.size

    def deadline_at_rank(self, rank: int) -> int:
        """The jobs that are sure to miss are ranked first, with no time left."""
        rank -= self._queue.ruled_out.size
        return self.now if rank < 0 else self._queue.due.row(rank)[0]

    def could_run(self, slot: int) -> bool:
        queue = self._queue
        if slot < queue.saving_until or not queue.ready:
            return False
        return queue.lane_free(queue.ready[0][2], slot) == slot

    def waiting_for(self, present: int = 0, entry: E | None = None) -> Wait | None:
        return outlook.waiting_for(self._queue, entry)

    def by_deadline(self) -> Iterator[E | None]:
        rows = merge(self._queue.due.rows(), self._queue.ruled_out.rows())
        return (row[2] if row[2].release <= self.now else None for row in rows)

    def by_release(self) -> Iterator[E | None]:
        return (row[2] if row[0] > self.now else None for row in self._queue.waiting)

    def dismantle(self) -> Iterator[None]:
        if self._foresight:
            yield from self._foresight.dismantle()
        yield from self._queue.dismantle()

    def _dispatch_next(self, first: E, favouring: Favouring[E] | None) -> E | None:
        """Dispatch the most urgent job or another in its place, unless the lane is to wait."""
        queue, trials, gone = self._queue, self._trials, len(self._sent)
        if favouring and (favoured := favouring.instead_of(first)):
            queue.dispatch(favoured)
            return favoured
        if self.preference and trials:
            if preferred := trials.preferred(self.preference, self, first, gone):
                return preferred
            if queue.saving_until > self.now:
                self._check.disturbed()
                return None
        if queue.aimed and trials and (jumper := trials.out_of_turn(first, gone)):
            return jumper
        queue.dispatch(first)
        return first

    def _recount(self, entry: E, counted: int, slot: int) -> None:
        self._queue.recount(entry, counted, slot)
        self._check.disturbed()
        if self._foresight:
            self._foresight.delayed(entry)

    def _span(self, entry: E) -> int:
        if entry.release <= self.now:
            return NEVER
        return open_slots(self.calendar, entry.release, entry.deadline)

    def _added(self, entry: E, *, checked: bool = False) -> Conflict[E] | None:
        if entry.late:
            return None
        if self._favouring:
            self._favouring.added(entry)
        self._check.added(entry, checked=checked)
        return self._foresight.added(entry) if self._foresight else None

    def _move(self, now: int, *, harmless: bool) -> None:
        if now > self.now:
            self.now = now
            self._queue.move_to(now)
            if self._foresight:
                self._foresight.moved(harmless=harmless)

    def _settle_foresight(self) -> Loss | None:
        earlier, self._unreported = self._unreported, None
        loss = self._foresight.settle() if self._foresight else None
        if earlier is None:
            return loss
        witness = loss.witness if loss else self.overfull_window()
        misses = min(earlier.misses + (loss.misses if loss else 0), self.unavoidable_misses)
        return Loss(0, misses, witness) if witness and misses else None
