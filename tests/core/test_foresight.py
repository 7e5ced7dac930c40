"""The incremental scheduler against a plain recomputation, after every step."""

import random
from itertools import count

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from streamsched import Job, Lane, Missed, Overload, Rejected, Shed, Witness, solve
from streamsched.core.calendar import Calendar
from streamsched.core.queue import Entry
from streamsched.core.scheduler import Scheduler
from tests.support.oracle import inside, most_on_time, recount

arrivals = st.tuples(st.integers(-1, 6), st.integers(-1, 5), st.integers(0, 2))


def windows(entries):
    return [(entry.release, entry.deadline) for entry in entries]


def weakness(entry):
    return entry.priority, -entry.order


class SchedulerAgainstRecomputation(RuleBasedStateMachine):
    @initialize(
        machines=st.integers(1, 2),
        overload=st.sampled_from(["warn", "reject", "shed"]),
        on_miss=st.sampled_from(["drop", "late"]),
        margin=st.sampled_from([0, 0, 1, 2]),
        closed=st.sets(st.integers(0, 25), max_size=6),
    )
    def start(self, machines, overload, on_miss, margin, closed):
        self.machines, self.overload, self.closed = machines, overload, closed
        self.margin = 0 if overload == "warn" else margin
        self.calendar = Calendar(machines, [(slot, slot + 1) for slot in closed])
        self.lane = Scheduler(self.calendar, on_miss=on_miss, overload=overload, margin=self.margin)
        self.pending, self.orders = [], count()

    def misses(self, entries, margin=0):
        pairs = []
        for release, deadline in windows(entries):
            for _ in range(margin):
                deadline = max(s for s in range(deadline - 30, deadline) if s not in self.closed)
            pairs.append((release, deadline))
        return len(pairs) - most_on_time(pairs, self.machines, self.lane.now, self.closed)

    def fits(self, others, entry):
        margins = {0, self.margin}
        return all(self.misses([*others, entry], m) == self.misses(others, m) for m in margins)

    def check(self, witness, entries, margin=0):
        recount(witness, windows(entries), self.machines, self.lane.now, self.closed, margin)

    def entry(self, arrival):
        release = self.lane.now + arrival[0]
        return Entry(release, release + arrival[1], arrival[2], next(self.orders))

    def settle(self, entry, conflict):
        others = self.pending
        assert (conflict is None) == self.fits(others, entry)
        self.pending = [*others, entry]
        if conflict is None:
            return
        by_margin = self.misses(self.pending) == self.misses(others)
        margin = self.margin if by_margin else 0
        self.check(conflict.witness, self.pending, margin)
        assert inside((entry.release, entry.deadline), conflict.witness, self.lane.now)
        assert conflict.refused == (self.overload == "reject")
        assert bool(conflict.shed) == (self.overload == "shed")
        if conflict.refused:
            self.pending = others
        for shed in conflict.shed:
            self.pending.remove(shed)
            assert self.misses(self.pending, margin) <= self.misses(others, margin)
            making_room = [entry]
            for other in others:
                rest = [each for each in others if each is not other]
                if self.misses([*rest, entry], margin) == self.misses(rest, margin):
                    making_room.append(other)
            assert weakness(shed) <= min(map(weakness, making_room))
            assert shed in making_room or self.misses(others, margin)

    @rule(batch=st.lists(arrivals, min_size=1, max_size=4))
    def submit(self, batch):
        for arrival in batch:
            entry = self.entry(arrival)
            self.settle(entry, self.lane.admit(entry))

    @rule(arrival=arrivals)
    def ask(self, arrival):
        entry = self.entry(arrival)
        assert (self.lane.would_overload(entry) is None) == self.fits(self.pending, entry)
        entry.deadline = self.lane.earliest_deadline(entry)
        assert self.fits(self.pending, entry)
        entry.deadline -= 1
        assert not self.fits(self.pending, entry)

    @precondition(lambda self: self.pending)
    @rule(index=st.integers(0, 99))
    def cancel(self, index):
        self.lane.remove(self.pending.pop(index % len(self.pending)))

    @precondition(lambda self: self.pending)
    @rule(index=st.integers(0, 99), arrival=arrivals)
    def replace(self, index, arrival):
        before = list(self.pending)
        old, new = self.pending.pop(index % len(self.pending)), self.entry(arrival)
        conflict = self.lane.replace(old, new)
        if conflict is None:
            self.pending.append(new)
            assert self.misses(self.pending) <= self.misses(before)
            return
        if conflict.refused:
            assert self.overload != "warn" and not self.fits(self.pending, new)
            self.pending = before
            return
        self.settle(new, conflict)
        if self.overload == "warn":
            assert self.misses(self.pending) == self.misses(before) + 1

    @rule(slots=st.integers(0, 3))
    def advance(self, slots):
        foretold = self.lane.unavoidable_misses
        for entry, slot, machine in self.lane.advance(self.lane.now + slots):
            released = [each for each in self.pending if each.release <= slot < each.deadline]
            if machine is None:
                assert entry.deadline <= slot
                foretold -= 1
            elif entry.late:
                assert not released and entry.release <= slot and slot not in self.closed
                continue
            else:
                assert slot not in self.closed
                assert entry is min(released, key=lambda each: (each.deadline, each.order))
            self.pending.remove(entry)
        assert self.lane.unavoidable_misses == foretold
        assert all(entry.deadline > self.lane.now for entry in self.pending)

    @rule(room=st.sampled_from([None, 0, 1]), unready=st.sets(st.integers(0, 3)))
    def run_one_slot(self, room, unready):
        """Passing over costs no miss, and unused room is owned up to."""
        while missed := self.lane.expire_one(self.lane.now):
            self.pending.remove(missed)
        before = self.misses(self.pending)
        ran = list(self.lane.run(self.lane.now + 1, room, lambda each: each.order % 4 in unready))
        assert len(ran) <= (self.machines if room is None else room)
        self.pending = [each for each in self.pending if each not in ran]
        loss = self.lane.settle()
        assert self.misses(self.pending) == before + (loss.misses if loss else 0)
        assert loss is None or room is not None

    @rule(slots=st.integers(1, 2))
    def lose(self, slots):
        before = self.misses(self.pending)
        loss = self.lane.lose(self.lane.now + slots)
        assert loss.misses == self.misses(self.pending) - before
        assert (loss.witness is not None) == (loss.misses > 0)
        if loss.witness:
            self.check(loss.witness, self.pending)

    @invariant()
    def the_count_is_exact(self):
        assert self.lane.unavoidable_misses == self.misses(self.pending)
        witness = self.lane.overfull_window()
        assert (witness is None) == (self.lane.unavoidable_misses == 0)
        if witness:
            self.check(witness, self.pending)


TestSchedulerAgainstRecomputation = SchedulerAgainstRecomputation.TestCase
TestSchedulerAgainstRecomputation.settings = settings(
    max_examples=150, stateful_step_count=30, deadline=None, derandomize=True
)


@pytest.mark.parametrize("widest", [3, 40, 3000])
@pytest.mark.parametrize("overload", ["warn", "shed"])
def test_large_backlogs_stay_exact(widest, overload):
    """Big enough to use three levels of blocks, which the small machine above never reaches."""
    rng, lane, pending = random.Random(widest), Lane(overload=overload), {}
    for number in range(9000):
        release = rng.randrange(4000)
        job = Job(str(number), release, release + rng.randint(1, widest), rng.randrange(5))
        pending[job.id] = job
        events = lane.submit(job)
        if number % 7 == 0:
            lane.cancel(gone := str(rng.randrange(number + 1)))
            pending.pop(gone, None)
        if number % 50 == 0:
            events += rng.choice([lane.advance, lane.lose])(lane.now + 2)
        for event in events:
            if not isinstance(event, Overload):
                del pending[event.job.id]
        if number % 900 == 899:
            rest = [Job(j.id, max(j.release, lane.now), j.deadline) for j in pending.values()]
            assert lane.unavoidable_misses == len(solve(rest).missed)


def test_each_policy_in_a_transcript():
    first, second = Job("a", 6, 7), Job("b", 6, 7, priority=1)
    witness = Witness(6, 7, 2, 1)
    for overload, expected in [
        ("warn", Overload(second, 0, witness)),
        ("reject", Rejected(second, 0, witness, earliest_deadline=8)),
        ("shed", Shed(first, 0, witness)),
    ]:
        lane = Lane(overload=overload)
        assert lane.submit(first) == []
        assert lane.would_overload(second) == witness
        assert lane.submit(second) == [expected]


def test_lost_slots_are_named_before_the_miss():
    lane, jobs = Lane(overload="reject"), [Job(name, 0, 2) for name in "ab"]
    assert [lane.submit(job) for job in jobs] == [[], []]
    assert lane.lose(1) == [Overload(None, 1, Witness(1, 2, 2, 1))]
    assert lane.advance(2)[1:] == [Missed(jobs[1], 2)]
