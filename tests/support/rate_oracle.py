"""The rules of a rate lane, written as plainly as they can be, and a recount of its witnesses.

Nothing here shares code with the scheduler. A limit is anything with `amount`, `window` and `name`,
and perhaps `cost_name` and `periods`.
"""

import copy
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase


@dataclass(eq=False)
class PlainJob:
    id: object
    release: int
    deadline: int
    order: int
    cost: int | dict = 1
    group: str | None = None
    priority: int = 0
    late: bool = False
    place: tuple | None = None

    def __post_init__(self):
        self.place = self.place or (self.release, self.order)


@dataclass(eq=False)
class Sent:
    slot: int | None  # None until its answer, on a lane that counts from answers
    cost: int | dict
    group: str | None
    job: PlainJob | None = None


def cost_under(limit, cost):
    if isinstance(cost, int):
        return cost
    name = getattr(limit, "cost_name", None)
    return cost.get(name, 0) if name else sum(cost.values())


def still_counts(limit, sent_at, at):
    if periods := getattr(limit, "periods", None):
        return periods.number(sent_at) >= periods.number(at)
    return sent_at + limit.window > at


def breaches(sent, jobs=(), cost=(), group=()):
    """Each (limit's name, group, start) at which a window holds too much. Any unit of time."""
    series = [(limit, None, [(each.slot, 1) for each in sent]) for limit in jobs]
    series += [
        (limit, None, [(each.slot, cost_under(limit, each.cost)) for each in sent])
        for limit in cost
    ]
    by_group = {}
    for each in sent:
        if each.group is not None:
            by_group.setdefault(each.group, []).append((each.slot, 1))
    for name, rows in by_group.items():
        series += [(limit, name, rows) for limit in (group(name) if callable(group) else group)]
    found = []
    for limit, name, rows in series:
        rows, first, total = sorted(rows), 0, 0
        for at, amount in rows:
            total += amount
            while not still_counts(limit, rows[first][0], at):
                total -= rows[first][1]
                first += 1
            if total > limit.amount:
                found.append((limit.name, name, rows[first][0]))
    return found


class PlainLane:
    def __init__(
        self,
        jobs=(),
        cost=(),
        group=(),
        *,
        machines=100_000,
        closed=(),
        ordered=False,
        acks=False,
        on_miss="drop",
        max_unacked=None,
        patterns=None,
        count_from_answer=False,
    ):
        """`patterns` gives the limits and the `max_unacked` of the groups that match."""
        self.rules = {**(patterns or {}), "*": (group, max_unacked)}
        self.count_from_answer, self.offline = count_from_answer, set()
        self.jobs, self.cost = jobs, cost
        self.machines, self.closed = machines, closed
        self.ordered, self.acks, self.on_miss = ordered, acks, on_miss
        self.now = 0
        self.pending, self.sent, self.unanswered = [], [], []

    def is_open(self, slot):
        return not any(start <= slot < end for start, end in self.closed)

    def rule_for(self, group):
        return next(rule for pattern, rule in self.rules.items() if fnmatchcase(group, pattern))

    def breaches(self):
        sent = [replace(each, slot=self._slot_of(each)) for each in self.sent]
        return breaches(sent, self.jobs, self.cost, lambda group: self.rule_for(group)[0])

    def answer(self, job, cost=None):
        self.unanswered.remove(job)
        sent = next(each for each in reversed(self.sent) if each.job is job)
        sent.slot = self._slot_of(sent)
        sent.cost = sent.cost if cost is None else cost

    def expire(self):
        """The jobs that miss at the start of this slot."""
        missed = [job for job in self.pending if job.deadline <= self.now and not job.late]
        for job in missed:
            if self.on_miss == "late":
                job.late = True
            else:
                self.pending.remove(job)
        return sorted(missed, key=lambda job: (job.deadline, job.order))

    def run(self, room=None, favoured=()):
        """The jobs that leave in this slot. Expire first.

        A `shed` lane may send the jobs in `favoured`, in turn, for the sake of their priority.
        """
        gone, most = [], self.machines if room is None else min(room, self.machines)
        while self.is_open(self.now) and len(gone) < most and (job := self._next()):
            if len(gone) < len(favoured) and self._may_jump(favoured[len(gone)], job):
                job = favoured[len(gone)]
            gone.append(job)
            self._send(job)
        self.now += 1
        return gone

    def run_as_told(self, jobs):
        """Send these jobs in this slot, if the limits allow. Returns whether another could go."""
        assert len(jobs) <= self.machines
        for job in jobs:
            assert self._may_go(job)
            self._send(job)
        could = self.is_open(self.now) and len(jobs) < self.machines and self._next() is not None
        self.now += 1
        return could

    def future(self):
        """The slot in which each pending job would leave in time, or None, with instant answers."""
        twin = copy.deepcopy(self)
        for job in list(twin.unanswered):
            twin.answer(job)
        twin.count_from_answer, twin.offline = False, set()
        fates = {job.id: None for job in twin.pending if not job.late}
        while twin.expire() is not None and any(not job.late for job in twin.pending):
            twin.unanswered.clear()
            slot = twin.now
            fates.update({job.id: slot for job in twin.run() if not job.late})
        return fates

    def recount(self, witness, arrival=None, margin=0):
        """Assert that a witness is true, as `RateWitness` says to."""
        start, end, group = witness.start, witness.end, getattr(witness, "group", None)
        inside = [
            job
            for job in [*self.pending, *([arrival] if arrival else [])]
            if not job.late and group in (None, job.group)
            if max(job.release, self.now) >= start and job.deadline <= end
        ]
        slots = [slot for slot in range(start, end) if self.is_open(slot)]
        spared = slots[: max(0, len(slots) - margin)]
        if not hasattr(witness, "limit"):
            assert witness.capacity in (len(slots) * self.machines, len(spared) * self.machines)
            assert witness.capacity < witness.jobs
            assert witness.jobs <= len(inside) or self.closed or margin or start == end
            return
        assert start >= self.now
        if witness.limit.endswith(" and order"):  # the whole group borrows the arrival's deadline
            inside = [job for job in [*self.pending, arrival] if job.group == group]
            witness = replace(witness, limit=witness.limit.removesuffix(" and order"))
        assert witness.jobs == len(inside)
        names = witness.limit.split(" and ")
        of_group = self.rule_for(group)[0] if group else ()
        limits = [each for each in (*self.jobs, *self.cost, *of_group) if each.name in names]
        machines = self.machines if f"machines {self.machines}" in names else None
        assert len({each.name for each in limits}) + bool(machines) == len(set(names))
        by_cost = any(each in self.cost for each in limits)
        assert (group is not None) == any(each in of_group for each in limits)
        costs = [cost_under(limits[0], job.cost) for job in inside if by_cost]
        assert witness.cost == (sum(costs) if by_cost else None)
        past = [
            (self._slot_of(each), cost_under(limits[0], each.cost) if by_cost else 1)
            for each in self.sent
            if group in (None, each.group)
        ]
        capacity = 0
        for slot in spared:
            rooms = [
                each.amount - sum(amount for at, amount in past if still_counts(each, at, slot))
                for each in limits
            ]
            amount = max(0, min(rooms + ([machines] if machines else [])))
            past.append((slot, amount))
            capacity += amount
        assert capacity <= witness.capacity < (witness.cost if by_cost else witness.jobs)
        dated_ahead = any(self._slot_of(each) > start for each in self.sent)
        by_calendar = any(getattr(each, "periods", None) for each in limits)
        alone, always_open = len(names) == 1, not self.closed
        if not dated_ahead and (alone and always_open if by_calendar else alone or always_open):
            assert witness.capacity == capacity

    def _send(self, job):
        self.pending.remove(job)
        self.sent.append(
            Sent(None if self.count_from_answer else self.now, job.cost, job.group, job)
        )
        if self.acks:
            self.unanswered.append(job)

    def _slot_of(self, sent):
        return self.now if sent.slot is None else sent.slot

    def _may_go(self, job):
        return (
            job.release <= self.now and not self._held_by_group(job) and self._fits(job, self.now)
        )

    def _next(self):
        for job in sorted(self.pending, key=self._turn):
            if job.release > self.now or self._held_by_group(job):
                continue
            if self._fits(job, self.now):
                return job
            if job.late:
                if all(cost_under(limit, job.cost) <= limit.amount for limit in self.cost):
                    return None
            elif any(self._fits(job, slot) for slot in range(self.now, job.deadline)):
                return None
        return None

    def _may_jump(self, job, first):
        if not self._may_go(job):
            return False
        in_line = self.ordered and job.group is not None
        lenders = [each for each in self.pending if each.group == job.group] if in_line else [job]
        return any(each.priority > first.priority and not each.late for each in lenders)

    def _turn(self, job):
        if self.ordered and job.group is not None:
            lenders = [o.deadline for o in self.pending if o.group == job.group and not o.late]
            if lenders:
                return False, min(lenders), job.order
        return job.late, job.deadline, job.order

    def _held_by_group(self, job):
        if job.group is None:
            return False
        limits, max_unacked = self.rule_for(job.group)
        unanswered = sum(other.group == job.group for other in self.unanswered)
        if job.group in self.offline or (max_unacked and unanswered >= max_unacked):
            return True
        is_behind = any(o.group == job.group and o.place < job.place for o in self.pending)
        if self.ordered and (unanswered or is_behind):
            return True
        return any(
            sum(each.group == job.group for each in self._counted(limit, self.now)) >= limit.amount
            for limit in limits
        )

    def _fits(self, job, slot):
        return (
            self.is_open(slot)
            and all(len(self._counted(limit, slot)) < limit.amount for limit in self.jobs)
            and all(
                sum(cost_under(limit, each.cost) for each in [*self._counted(limit, slot), job])
                <= limit.amount
                for limit in self.cost
            )
        )

    def _counted(self, limit, slot):
        return [each for each in self.sent if still_counts(limit, self._slot_of(each), slot)]
