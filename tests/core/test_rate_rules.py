"""The rate scheduler beside a plain simulation of its rules."""

import copy
from itertools import count

import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from streamsched.core.calendar import Calendar
from streamsched.core.gates import NEVER, BareLoad, split_cost
from streamsched.core.limits import GroupRule, Rates
from streamsched.core.rates import RateScheduler, deadline_index, foresight, rehearsal
from tests.support.rate_jobs import RateJob, limits
from tests.support.rate_oracle import PlainJob, PlainLane


def some_limits(kind, amounts, fewest=0, names=("",), windows=("",)):
    parts = st.tuples(st.sampled_from(names), amounts, st.sampled_from(windows), st.integers(1, 9))
    found = st.lists(parts, min_size=fewest, max_size=3, unique=True)
    return found.map(lambda found: limits(kind, *("{}{}/{}{}".format(*each) for each in found)))


def some_rates(*, calendar=False, named=False, patterns=False, caps=False, costs=True):
    windows = ("", "calendar ") if calendar else ("",)
    names = ("", "input ", "output ") if named else ("",)
    cap = st.sampled_from([NEVER, 1, 2] if caps else [NEVER])

    def of_groups(kind):
        return some_limits(kind, st.integers(1, 3), windows=windows)

    rules = {name: st.builds(GroupRule, of_groups(name), cap) for name in ("a*", "b") * patterns}
    return st.builds(
        Rates,
        some_limits("rate", st.integers(1, 5), windows=windows),
        some_limits("cost_rate", st.integers(5, 12), named, names, windows)
        if costs
        else st.just(()),
        of_groups("group_rate"),
        cap,
        st.fixed_dictionaries(rules),
    )


COMMON = {
    "machines": st.sampled_from([100_000, 100_000, 1, 2]),
    "closed": st.just([])
    | st.lists(st.tuples(st.integers(0, 30), st.integers(1, 6)), max_size=3).map(
        lambda found: [(start, start + length) for start, length in found]
    ),
    "on_miss": st.sampled_from(["drop", "late"]),
    "overload": st.sampled_from(["warn", "warn", "reject", "shed"]),
    "margin": st.sampled_from([0, 0, 1, 2]),
    "acks": st.booleans(),
    "ordered": st.booleans(),
    "releases": st.sampled_from([0, 6]),
}
# `reject` does not go with the gates that wait for an event.
BY_EVENTS = {"acks": st.just(True), "overload": st.sampled_from(["warn", "warn", "shed"])}
PREFERENCES = [("priority",), ("turns",), ("priority", "turns")]
KINDS = {
    "rate alone": {
        "rates": st.builds(Rates, some_limits("rate", st.integers(1, 5), fewest=1)),
        "ordered": st.just(False),
        "releases": st.just(0),
    },
    "ordered slots": {
        "rates": st.just(Rates()),
        "ordered": st.just(True),
        "machines": st.integers(1, 2),
        "releases": st.just(6),
    },
    "costs and groups": {"rates": some_rates()},
    "named costs": {"rates": some_rates(named=True)},
    "calendar alone": {
        "rates": st.builds(Rates, some_limits("rate", st.integers(1, 5), 1, windows=["calendar "])),
        "ordered": st.just(False),
    },
    "calendar": {"rates": some_rates(calendar=True)},
    "patterns": {"rates": some_rates(patterns=True, costs=False)},
    "caps on slots": BY_EVENTS
    | {
        "rates": st.builds(Rates, group_max_unacked=st.integers(1, 2)),
        "machines": st.integers(1, 2),
    },
    "caps": BY_EVENTS | {"rates": some_rates(caps=True, patterns=True)},
    "answers": BY_EVENTS | {"rates": some_rates(), "count_from_answer": st.just(True)},
    "real costs": {"rates": some_rates(named=True), "acks": st.just(True), "real": st.just(True)},
    "offline": BY_EVENTS | {"rates": some_rates(), "offline": st.builds(set)},
    "prefer": {"rates": some_rates(), "prefer": st.sampled_from(PREFERENCES)},
    "prefer on a rate alone": {
        "rates": st.builds(Rates, some_limits("rate", st.integers(1, 5), fewest=1)),
        "prefer": st.sampled_from(PREFERENCES),
        "ordered": st.just(False),
    },
    "everything": BY_EVENTS
    | {
        "rates": some_rates(calendar=True, named=True, patterns=True, caps=True),
        "count_from_answer": st.booleans(),
        "real": st.just(True),
        "offline": st.builds(set),
        "prefer": st.sampled_from([(), (), *PREFERENCES]),
    },
}
NAMED_COSTS = st.fixed_dictionaries({"input": st.integers(0, 3), "output": st.integers(0, 2)})
JOBS = st.tuples(
    st.integers(-6, 6),
    st.integers(-1, 8) | st.integers(4, 24),
    st.integers(1, 5) | NAMED_COSTS.filter(lambda cost: any(cost.values())),
    st.sampled_from([None, "a", "a", "ab", "b", "c"]),
    st.integers(0, 1),
)


def load_of(cost):
    total, named = split_cost(cost)
    return BareLoad(total, None, named)


class Comparison(RuleBasedStateMachine):
    # Whether the bounds on work are so low that a few jobs reach them.
    cramped = False

    def start(self, rates, machines, closed, releases, overload, margin, real=False, **options):
        self.real = RateScheduler(
            Calendar(machines, closed), rates, overload=overload, margin=margin, **options
        )
        self.prefer, self.offline = options.pop("prefer", ()), options.pop("offline", None)
        *patterns, default = [(r.limits, r.max_unacked) for r in rates.group_rules]
        self.plain = PlainLane(
            rates.jobs,
            rates.cost,
            default[0],
            max_unacked=default[1],
            patterns=dict(zip(rates._patterns, patterns, strict=True)),
            machines=machines,
            closed=closed,
            **options,
        )
        self.rates, self.releases, self.overload, self.margin = rates, releases, overload, margin
        self.gives_real_costs, self.overspent = real, False
        by_groups = rates.group or rates.caps_groups or self.offline is not None
        by_time = rates.by_calendar or self.plain.count_from_answer or releases
        self.exact = not (rates.cost or by_groups or options["ordered"] or by_time)
        self.entries, self.orders, self.fronts = {}, count(), count(-100, -1)
        # Warnings that no miss has yet borne out, and that no withdrawal can have averted.
        self.owed = 0

    def warned(self, report):
        if report and report.misses:
            self.plain.recount(report.witness)
            self.owed += report.misses

    def settle(self):
        for _ in range(1000):
            if not self.real.unsettled:
                return
            self.warned(self.real.settle())
        pytest.fail("it never settles")

    def doomed(self):
        return {id for id, slot in self.plain.future().items() if slot is None}

    def withdraw(self, job):
        self.plain.pending.remove(job)
        self.owed = max(0, self.owed - 1)

    def offer(self, job, entry):
        real, plain = self.real, self.plain
        before = self.doomed()
        foreseen = real.would_overload(entry)
        if foreseen and foreseen.witness:
            plain.recount(foreseen.witness, job, self.margin)
        conflict = real.admit(entry)
        if self.overload == "warn":
            plain.pending.append(job)
            self.warned(conflict)
            return
        for_order = conflict and getattr(conflict.witness, "limit", "").endswith(" and order")
        only_warned = conflict and not (conflict.refused or conflict.shed)
        assert (conflict is None) == (foreseen is None) or self.cramped or for_order or only_warned
        if conflict and conflict.witness and (conflict.refused or conflict.shed):
            plain.recount(conflict.witness, job, 0 if for_order else self.margin)
        plain.pending.append(job)
        if conflict is None and self.overload == "reject":
            if before and plain.on_miss == "late":
                return
            assert self.doomed() <= before
            spare = sum(map(plain.is_open, range(plain.future()[job.id], job.deadline))) - 1
            # Slots alone leave out of the count a job that has already lost its margin.
            by_slots = not self.rates and not (
                plain.ordered and any(j.group for j in plain.pending)
            )
            assert spare >= self.margin or by_slots
        elif conflict and conflict.refused:
            if not self.margin and not before and not any(each.late for each in plain.pending):
                assert self.doomed() or self.cramped, "so few jobs leave no need for caution"
            assert conflict.witness or not self.exact
            plain.pending.remove(job)
            later = RateJob.like(job, deadline=real.earliest_deadline(entry))
            if self.exact:
                assert real.would_overload(later) is None
                sooner = RateJob.like(job, deadline=later.deadline - 1)
                assert real.would_overload(sooner) is not None
        elif only_warned:
            # The search was cut short, or the job stands behind one that is sure to miss.
            assert (self.cramped and not self.exact) or (plain.ordered and job.group)
            self.warned(conflict)
        elif conflict:
            for victim in conflict.shed:
                is_weaker = (victim.priority, -victim.cost) <= (entry.priority, -entry.cost)
                assert is_weaker or not self.rates
                self.withdraw(victim.job)

    @rule(jobs=st.lists(JOBS, min_size=1, max_size=5), settle=st.booleans())
    def submit(self, jobs, settle):
        for delay, span, cost, group, priority in jobs:
            release, order = self.plain.now + min(delay, self.releases), next(self.orders)
            deadline = max(release, self.plain.now) + span
            job = PlainJob(order, release, deadline, order, cost, group, priority)
            self.entries[job] = RateJob.like(job)
            self.offer(job, self.entries[job])
            if settle or self.overload != "warn":
                self.settle()

    @precondition(lambda self: self.plain.pending)
    @rule(data=st.data())
    def cancel(self, data):
        job = data.draw(st.sampled_from(self.plain.pending))
        self.real.remove(self.entries[job])
        self.withdraw(job)
        self.settle()

    def expire(self):
        missed = self.plain.expire()
        assert [
            entry.job for entry in iter(lambda: self.real.expire_one(self.real.now), None)
        ] == missed
        self.owed = max(0, self.owed - len(missed))

    @rule(
        slots=st.integers(1, 5),
        room=st.sampled_from([None, None, None, 0, 1]),
        mishap=st.sampled_from([None, None, None, "delay", "refund"]),
    )
    def run(self, slots, room, mishap):
        real, plain = self.real, self.plain
        to = plain.now + slots
        while real.now < to:
            self.expire()
            soon = real.upcoming(real.now + 1, 50)
            assert len(set(soon)) == len(soon) or self.prefer
            assert all(each.job in plain.pending for each in soon)
            held, gone = real.waiting_for(), [entry.job for entry in real.run(to, room) if entry]
            assert held is None or held[1] is None or held[1] > plain.now
            may_favour = self.overload == "shed" and not (self.exact and self.rates)
            if self.prefer:
                self.follow_preference(gone, safely=room is None and not may_favour)
            else:
                assert plain.run(room, gone if may_favour else ()) == gone
            while plain.now < real.now:
                assert not plain.expire()
                assert not plain.run_as_told([]) or (self.prefer and self.rates.cost)
            if gone and mishap == "delay" and not plain.count_from_answer:
                plain.sent[-1].slot += 1
                real.delay(self.entries[gone[-1]], plain.sent[-1].slot)
            elif gone and mishap == "refund":
                self.settle()
                plain.sent.pop()
                plain.unanswered = [job for job in plain.unanswered if job is not gone[-1]]
                real.refund(self.entries[gone[-1]])
                self.owed = 0
            self.settle()

    def follow_preference(self, gone, *, safely):
        """Whoever goes, deadline order from then on must keep as many jobs as it would have."""
        plain = self.plain
        by_deadline = copy.deepcopy(plain)
        by_deadline.run()
        could_send_more = plain.run_as_told(gone)
        # A gate that waits for an event is taken to open at once, which it may not have done.
        if safely and not (plain.acks or plain.offline):
            assert len(self.doomed()) <= list(by_deadline.future().values()).count(None)
        assert not (safely and could_send_more) or self.rates.cost

    @precondition(lambda self: self.offline is not None)
    @rule(group=st.sampled_from("ab"))
    def switch_device(self, group):
        self.offline ^= {group}
        self.plain.offline ^= {group}
        self.real.look_at_group(group)
        self.settle()

    @rule(slots=st.integers(1, 4))
    def lose(self, slots):
        self.plain.now += slots
        loss = self.real.lose(self.plain.now)
        assert loss.slots <= slots
        self.warned(loss)
        self.settle()

    @precondition(lambda self: self.plain.unanswered)
    @rule(
        pick=st.integers(0, 9),
        retry_in=st.none() | st.integers(0, 3),
        cost=st.none() | st.integers(0, 7) | NAMED_COSTS,
    )
    def answer(self, pick, retry_in, cost):
        real, plain, cost = self.real, self.plain, cost if self.gives_real_costs else None
        job = plain.unanswered[pick % len(plain.unanswered)]
        entry, sent = self.entries[job], [each for each in plain.sent if each.job is job][-1]
        plain.answer(job, cost)
        real.answered(entry, real.now)
        if cost is not None:
            list(real.correct(entry, load_of(cost), sent.slot))
            self.owed, self.overspent = 0, True
        if retry_in is None:
            real.finish(entry)
        else:
            job.release = entry.release = plain.now + retry_in
            self.exact = self.exact and not retry_in
            job.place = (next(self.fronts),) if plain.ordered else job.place
            plain.pending.append(job)
            self.warned(real.place(entry))
        self.settle()

    @invariant()
    def agrees(self):
        real, plain = self.real, self.plain
        assert {entry.job for entry in real} == set(plain.pending) and len(real) == len(
            plain.pending
        )
        assert all(self.overspent and "cost" in name for name, *_ in plain.breaches())
        doomed = len(self.doomed())
        assert self.owed <= doomed
        assert real.unavoidable_misses <= doomed
        if witness := real.overfull_window():
            plain.recount(witness)
        if self.exact and not real.unsettled:
            assert real.unavoidable_misses == doomed
            assert bool(witness) == bool(doomed)


def compare(kind, examples, *, cramped=False):
    class OfKind(Comparison):
        @initialize(options=st.fixed_dictionaries(COMMON | KINDS[kind]))
        def begin(self, options):
            self.cramped = cramped
            self.start(**options)

    # Shrinking a failure takes minutes.
    bounds = settings(max_examples=examples, stateful_step_count=20, phases=[Phase.generate])
    run_state_machine_as_test(OfKind, settings=bounds)


@pytest.mark.parametrize("examples", [20, pytest.param(200, marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", KINDS)
def test_it_follows_the_rules_and_every_warning_is_true(kind, examples):
    compare(kind, examples)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_that_holds_when_the_backlog_outgrows_every_bound_on_work(kind, monkeypatch):
    monkeypatch.setattr(deadline_index, "_LARGEST_BLOCK", 4)
    monkeypatch.setattr(deadline_index, "_SMALLEST_BLOCK", 2)
    monkeypatch.setattr(rehearsal, "_FEWEST_COPIED", 3)
    monkeypatch.setattr(rehearsal, "_MOST_COPIED", 8)
    monkeypatch.setattr(foresight, "_STEPS", 2)
    compare(kind, 150, cramped=True)
