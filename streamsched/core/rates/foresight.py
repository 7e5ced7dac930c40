"""How many pending jobs must miss under a lane's limits, whatever order they are sent in.

`misses` only rises on a proof. It falls by one when a job misses or is withdrawn, since no job can
account for more than one. So it never passes the misses that follow.
"""

from collections.abc import Iterator
from itertools import islice
from typing import Generic

from streamsched.core.gates import NEVER
from streamsched.core.interface import Conflict, Loss
from streamsched.core.limits import UNBOUNDED_MACHINES, Limit
from streamsched.core.model import Witness
from streamsched.core.queue import E
from streamsched.core.rates.capacity import Capacity, before_margin, open_slots
from streamsched.core.rates.groups import Group
from streamsched.core.rates.proofs import Demand, JobDemand, Proof
from streamsched.core.rates.queue import RateQueue

# One call looks at no more than this many deadlines. `settle` goes on from there.
_STEPS = 24
# With costs or groups no search is exact, however long, so those get fewer steps.
_FEW_STEPS = 8
# Admission cannot be put off, so where it can be exact it searches much further.
_STEPS_TO_ADMIT = 400
_GROUPS_A_PIECE = 16
_JOBS_WATCHED = 16


class RateForesight(Generic[E]):
    """Each method is told of a change after the queue has made it."""

    def __init__(self, queue: RateQueue[E], margin: int) -> None:
        self.misses = 0
        # Misses that were warned of and are still to come, though their proof has been lost.
        self.unproven = 0
        self._queue = queue
        self._margin = margin
        self._jobs = JobDemand(queue)
        self._demands: list[Demand] = [self._jobs, *Demand.of_costs(queue)]
        self._group_capacities: dict[tuple[Limit, ...], Capacity] = {}
        self._costliest = queue.rates.costliest_load()
        rates, rules = queue.rates, queue.rules
        self._never_exact = bool(rates.cost) or rates.by_calendar or rules.count_from_answer
        self._widest_window = queue.rates.widest
        self._doomed_in_groups = 0
        self._groups_to_check: dict[Group, None] = {}
        # The ordered groups whose first job is sure to miss, and holds back the rest until it does.
        self._blocked: dict[Group, E] = {}
        self._worst: Proof | None = None
        # The deadline that the search in progress has reached, and where the next must start.
        self._searching: int | None = None
        self._stale_from: int | None = None
        self._cut_short = False
        # Misses that were reported once, and are to be proven again after a withdrawal.
        self._reported = 0
        self._searched_all = False

    @property
    def decided(self) -> bool:
        """Whether the latest search for an obstacle was complete, so that none was overlooked."""
        return self._searched_all and not self._jobs.loose

    @property
    def exact(self) -> bool:
        """Whether counting jobs proves every miss, as it does under sliding windows of jobs."""
        queue = self._queue
        return not (self._never_exact or queue.groups_matter or queue.waiting or queue.unsettled)

    @property
    def unsettled(self) -> bool:
        if self._cut_short and self.exact:
            self._cut_short, self._stale_from = False, -NEVER
        return not (self._searching is self._stale_from is None) or bool(self._groups_to_check)

    def added(self, entry: E) -> Conflict[E] | None:
        queue, before = self._queue, self.misses
        group = queue.group_of(entry)
        if proof := self._hopeless(entry, 0):
            queue.rule_out(entry)
            self.misses += 1
            self._note_group(group)
            return Conflict(self._witness(proof, 0, entry)) if self._unreported(before, 0) else None
        worst = blocked if (blocked := self._behind_head(group)) and self._accept(blocked) else None
        for proof in self._proofs(entry, group, 0, _STEPS, trial=False):
            worst = proof if self._accept(proof) else worst
        if worst is None or not (misses := self._unreported(before, self._reported)):
            return None
        return Conflict(self._witness(worst), misses=misses)

    def obstacle(self, entry: E) -> Witness | None:
        """Why a job does not fit. The job is on trial: it is queued only for this question."""
        proof = self._obstacle(entry)
        return self._witness(proof, self._margin, entry) if proof else None

    def later_deadline(self, entry: E) -> int | None:
        """If a job on trial does not fit, a later deadline before which it cannot."""
        proof = self._obstacle(entry)
        return proof.demand.end_for(proof, self._margin) if proof else None

    def victims(self, entry: E) -> tuple[E, ...]:
        """The jobs to shed for one on trial. If it is among the weakest, it goes alone."""
        queue = self._queue
        if self._hopeless(entry, self._margin):
            return (entry,)
        victims: dict[E, tuple[bool, bool]] = {}
        while entry not in victims and (proof := self._obstacle(entry)):
            # A victim from the nearest overfull window relieves the later ones too.
            proof = self._obstacle(entry, nearest=True) or proof
            victim = proof.demand.weakest(proof)[-1]
            victims[victim] = queue.is_retried(victim), queue.is_ruled_out(victim)
            queue.remove(victim)
        for victim, (retried, ruled_out) in victims.items():
            queue.add(victim, retried=retried)
            if ruled_out:
                queue.rule_out(victim)
        return (entry,) if entry in victims else tuple(victims)

    def spares(self, entry: E, gone: int, *, may_swap: bool, reserve: int = 0) -> bool:
        """Whether, by the count of jobs, the others can let this one go first.

        They must then still have `reserve` slots to spare. With `may_swap`, it is enough that no
        more of them would miss than before.
        """
        queue, jobs = self._queue, self._jobs
        # A window's capacity takes no account of the machines already used in this slot.
        used = gone if queue.calendar.machines < UNBOUNDED_MACHINES else 0
        if may_swap and (misses := self._allowed(jobs)):
            return jobs.stays_under(misses - used, entry.deadline, _STEPS, 0)
        jobs.loose = False
        if jobs.at(entry.deadline).misses + used > 0:
            return False
        margin = self._margin + reserve
        return jobs.stays_under(-used, entry.deadline, _STEPS, margin) and not jobs.loose

    def removed(self, entry: E, *, missed: bool = False) -> None:
        before, queue = self.misses, self._queue
        self.misses = max(before - 1, min(before, queue.ruled_out.size))
        group = queue.group_of(entry)
        if group and self._blocked.get(group) is entry:
            del self._blocked[group]
            if not missed:
                self.misses = max(min(before, queue.ruled_out.size), before - self._acquit(group))
        if group and group.doomed:
            group.doomed -= 1
            self._doomed_in_groups -= 1
        self._note_group(group)
        if not missed:
            self._reported += before - self.misses
        if self.misses == before:
            self.unproven = max(0, self.unproven - 1)
        if before and not (missed and self.exact and entry.deadline <= queue.now):
            self._stale_from = -NEVER

    def dispatched(self, entry: E) -> None:
        self._note_group(self._queue.group_of(entry))

    def moved(self, *, harmless: bool) -> None:
        """Time has passed. That is `harmless` if `exact` held and every job went in its turn."""
        if not harmless:
            self._look_again()

    def delayed(self, entry: E) -> None:
        self._note_group(self._queue.group_of(entry))
        self._look_again()

    def refunded(self, entry: E) -> None:
        self.unproven += self.misses
        self.misses = 0
        for group in filter(None, (self._queue.group_of(entry), *self._blocked)):
            self._acquit(group)
        self._blocked.clear()
        self.delayed(entry)

    def eased(self) -> None:
        """Some cost has been given back, which may avert misses as a withdrawal does."""
        for group in self._blocked:
            self._acquit(group)
        self._blocked.clear()
        still_proved = min(self.misses, self._doomed_in_groups)
        self._reported += self.misses - still_proved + self.unproven
        self.misses, self.unproven, self._stale_from = still_proved, 0, -NEVER

    def settle(self) -> Loss | None:
        before, worst = self.misses, None
        for proof in self._search_some():
            worst = proof if self._accept(proof) else worst
        misses = self._unreported(before, self._reported)
        if not self.unsettled:
            self._reported = 0
        return Loss(0, misses, self._witness(worst)) if worst and misses else None

    def overfull_window(self) -> Witness | None:
        if not self.misses:
            return None
        if proof := self._ruled_out():
            return self._witness(proof)
        for demand in self._demands:
            if proof := demand.scan(0, 0, _STEPS, first=True)[0]:
                return self._witness(proof)
        if (worst := self._worst) is None:
            return None
        witness = worst.demand.witness(max(worst.start, self._queue.now), worst.end)
        holds = (
            worst.demand.due.count(worst.end) and (witness.cost or witness.jobs) > witness.capacity
        )
        return witness if holds else None

    def dismantle(self) -> Iterator[None]:
        self._groups_to_check.clear()
        yield

    def _look_again(self) -> None:
        """Start a new search, unless all the jobs plainly fit before the first deadline."""
        queue, due = self._queue, self._queue.due
        if self._stale_from is None and due.size and not queue.ruled_out.size:
            deadline, _, first = due.first()
            slots = open_slots(queue.calendar, queue.now, deadline) - 2 * self._widest_window
            if all(demand.paced_within(slots) for demand in self._demands):
                self._note_group(queue.group_of(first))
                return
        self._stale_from = -NEVER

    def _obstacle(self, entry: E, *, nearest: bool = False) -> Proof | None:
        margin, group = self._margin, self._queue.group_of(entry)
        self._searched_all, self._jobs.loose = self.exact, False
        if proof := self._hopeless(entry, margin):
            return proof
        steps = _STEPS_TO_ADMIT if self.exact else _STEPS
        return next(self._proofs(entry, group, margin, steps, trial=True, nearest=nearest), None)

    def _proofs(
        self,
        entry: E,
        group: Group | None,
        margin: int,
        steps: int,
        *,
        trial: bool,
        nearest: bool = False,
    ) -> Iterator[Proof]:
        """Yield windows around a job that have more misses than are known so far."""
        queue = self._queue
        demands = self._demands
        is_released = entry.release <= queue.now
        if group and group.windows and not (is_released and self._plainly_fits(group, margin)):
            demands = [self._demand_of(group), *demands]
        for demand in demands:
            allowed = self._allowed(demand)
            if not is_released:
                proof = demand.ahead(entry, margin)
                if proof and proof.misses > allowed:
                    yield proof
                    allowed = self._allowed(demand)
            if not allowed and demand.holds_all(entry.deadline, margin):
                continue
            proof = None
            if (allowed or trial) and not nearest:
                proof = self._guess(demand, entry.deadline, allowed, margin)
            if proof is None:
                rank = demand.due.count(entry.deadline) - 1
                most = steps if demand is self._jobs else _FEW_STEPS
                proof, rest = demand.scan(rank, allowed, most, margin, first=True)
                if rest is not None and demand is self._jobs:
                    self._searched_all = False
                    if not trial:
                        stale = self._stale_from
                        self._stale_from = rest if stale is None else min(stale, rest)
            if proof:
                yield proof

    def _search_some(self) -> Iterator[Proof]:
        queue = self._queue
        if self._searching is None and self._stale_from is not None:
            self._searching, self._stale_from = self._stale_from, None
            self._rule_out_some()
            if queue.ruled_out.size > self.misses and (proof := self._ruled_out()):
                yield proof
            if queue.due.size:
                self._note_group(queue.group_of(queue.due.first()[2]))
        if self._searching is not None:
            since, self._searching = self._searching, None
            for demand in self._demands:
                if proof := self._guess(demand, since, self._allowed(demand), 0):
                    yield proof
                steps = _STEPS if demand is self._jobs else _FEW_STEPS
                proof, rest = demand.scan(demand.due.count(since - 1), self._allowed(demand), steps)
                if proof:
                    yield proof
                # Only an exact answer is worth a search of any length.
                if rest is not None and self.exact:
                    self._searching = rest
                elif rest is not None:
                    self._cut_short = True
        for _ in range(min(len(self._groups_to_check), _GROUPS_A_PIECE)):
            group = self._groups_to_check.popitem()[0]
            if proof := self._behind_head(group):
                yield proof
            if not group.windows:
                continue
            if proof := self._demand_of(group).scan(0, group.doomed, _FEW_STEPS)[0]:
                yield proof

    def _guess(self, demand: Demand, since: int, allowed: int, margin: int) -> Proof | None:
        """Try the likeliest ends first: where it was worst before, and the last of all."""
        if not demand.due.size:
            return None
        best, ends = None, [demand.due.last()[0]]
        if (worst := self._worst) and worst.demand is demand and since <= worst.end < ends[0]:
            ends.insert(0, worst.end)
        for end in ends:
            if end >= since and (proof := demand.at(end, margin)).misses > allowed:
                best, allowed = proof, proof.misses
        return best

    def _rule_out_some(self) -> None:
        """Find cheap jobs that a costly one keeps past their deadlines, which sums miss."""
        queue = self._queue
        if not (queue.rates.cost and queue.due.size):
            return
        clear = queue.lane_free(self._costliest, queue.now)
        rows = list(islice(queue.due.rows(), min(queue.due.count(clear), _JOBS_WATCHED)))
        for _, _, entry in rows:
            if self._hopeless(entry, 0):
                queue.rule_out(entry)
                self._note_group(queue.group_of(entry))

    def _behind_head(self, group: Group | None) -> Proof | None:
        """If an ordered group's first job must miss, so must all that are due no later."""
        if not (group and self._has_doomed_head(group)):
            return None
        head = self._queue.head(group)
        misses, proof = group.due.count(head.deadline), self._hopeless(head, 0)
        if proof is None or misses <= max(1, group.doomed):
            return None
        self._blocked[group] = head
        return Proof(proof.demand, proof.start, proof.end, misses, group)

    def _has_doomed_head(self, group: Group) -> bool:
        queue = self._queue
        if not (queue.ordered and queue.ruled_out.size and group.line):
            return False
        return queue.is_ruled_out(queue.head(group))

    def _acquit(self, group: Group) -> int:
        """Forget what was proved about a group, and say how many misses that was."""
        doomed, group.doomed = group.doomed, 0
        self._doomed_in_groups -= doomed
        return doomed

    def _hopeless(self, entry: E, margin: int) -> Proof | None:
        """Proof that a job would miss even if it were alone."""
        queue = self._queue
        start = max(queue.now, entry.release)
        if queue.lane_free(entry, start) < before_margin(queue.calendar, entry.deadline, margin):
            return None
        for demand in self._demands:
            if demand.room(start, entry.deadline, margin) < demand.amount(entry):
                return Proof(demand, start, max(start, entry.deadline), 0)
        return None

    def _ruled_out(self) -> Proof | None:
        ruled_out = self._queue.ruled_out
        return self._hopeless(ruled_out.last()[2], 0) if ruled_out.size else None

    def _allowed(self, demand: Demand) -> int:
        if demand.group:
            return demand.group.doomed
        return max(0, self.misses - self._queue.ruled_out.size)

    def _accept(self, proof: Proof) -> bool:
        """Count a proof if it shows more misses than are known.

        Groups share no job, so their misses add up. A proof about the whole lane may be about the
        same jobs again, so it is compared with that sum and not added to it.
        """
        if group := proof.group or proof.demand.group:
            self._doomed_in_groups += proof.misses - group.doomed
            group.doomed, total = proof.misses, self._doomed_in_groups
        else:
            total = proof.misses + self._queue.ruled_out.size
        if total <= self.misses:
            return False
        self.misses, self._worst = total, proof
        return True

    def _unreported(self, before: int, withdrawn: int) -> int:
        """How many of the misses proven since `before` have had no warning."""
        found = self.misses - before
        again = min(found, withdrawn)
        regained = min(found - again, self.unproven)
        self._reported -= again
        self.unproven -= regained
        return found - again - regained

    def _note_group(self, group: Group | None) -> None:
        if (group and self._has_doomed_head(group)) or (
            group and group.windows and not self._plainly_fits(group, 0)
        ):
            self._groups_to_check[group] = None

    def _plainly_fits(self, group: Group, margin: int) -> bool:
        """Most groups keep within their own limits even at one job a window."""
        if not (jobs := group.due.size):
            return True
        queue = self._queue
        room = open_slots(queue.calendar, max(queue.now, group.free_at), group.due.first()[0])
        return room - margin > (jobs + 1) * max(limit.window for limit in group.rule.limits)

    def _demand_of(self, group: Group) -> Demand:
        capacities, limits = self._group_capacities, group.rule.limits
        if (capacity := capacities.get(limits)) is None:
            capacity = capacities[limits] = Capacity(self._queue.calendar, limits)
        return Demand(self._queue, capacity, list(group.windows), group)

    def _witness(self, proof: Proof, margin: int = 0, entry: E | None = None) -> Witness:
        return proof.demand.witness(proof.start, proof.end, margin, entry)
