"""Jobs that run out of deadline order: for their key's sake, or while another is not ready."""

import random

from streamsched.core.calendar import Calendar
from streamsched.core.queue import EdfQueue, Entry
from streamsched.core.scheduler import Scheduler
from tests.support.oracle import most_on_time


class Keyed(Entry):
    aim = None

    def __init__(self, release, deadline, order, aim):
        super().__init__(release, deadline, 0, order)
        self.aim = aim


def first_to_run(*entries, unready=None):
    lane = Scheduler(Calendar())
    for entry in entries:
        lane.place(entry)
    return next(lane.run(1, unready=unready)).order


def test_an_aim_goes_first_unless_that_costs_a_deadline():
    assert first_to_run(Entry(0, 2, 0, 1), Keyed(0, 9, 2, aim=1)) == 2
    assert first_to_run(Entry(0, 2, 0, 1), Entry(1, 2, 0, 2), Keyed(0, 9, 3, aim=1)) == 1


def test_an_unready_job_is_passed_over_unless_that_costs_a_deadline():
    for deadline, expected in [(2, 2), (1, 1)]:
        entries = Entry(0, deadline, 0, 1), Entry(0, 9, 0, 2)
        assert first_to_run(*entries, unready=lambda each: each.order == 1) == expected


def test_aims_never_add_a_miss():
    for seed in range(300):
        rng, machines = random.Random(seed), 1 + seed % 2
        lane, windows = Scheduler(Calendar(machines)), []
        for order in range(rng.randint(1, 14)):
            release = rng.randrange(4)
            windows.append((release, release + rng.randint(0, 6)))
            lane.place(Keyed(*windows[-1], order, rng.choice([None, rng.randrange(5)])))
        foretold = lane.unavoidable_misses
        missed = sum(machine is None for _, _, machine in lane.advance(20))
        assert missed == foretold == len(windows) - most_on_time(windows, machines, 0, set())


def test_removed_jobs_do_not_pile_up_and_order_holds():
    rng, queue, live = random.Random(1), EdfQueue(), []
    for order in range(30_000):
        live.append(Keyed(0, rng.randrange(10**6), order, aim=0))
        queue.push(live[-1], 0)
        if len(live) > 500:
            queue.remove(live.pop(rng.randrange(len(live))))
    assert len(queue._ready) < 3000 and len(queue._aiming) < 3000
    live.sort(key=lambda each: (each.deadline, each.order))
    assert [queue.pop() for _ in live] == live


def test_a_release_in_pieces_takes_the_jobs_that_are_due_and_no_others():
    for seed in range(100):
        rng, queue = random.Random(seed), EdfQueue()
        live = [Entry(rng.randint(1, 4), rng.randint(5, 9), 0, order) for order in range(60)]
        for entry in live:
            queue.push(entry, 0)
        for _ in range(15):
            queue.remove(live.pop(rng.randrange(len(live))))
        for now in range(1, 5):
            while queue.release(now, at_most=3):
                pass
            due = [each for each in live if each.release == now]
            due.sort(key=lambda each: (each.deadline, each.order))
            assert [queue.pop() for _ in due] == due and not queue.has_released()


def test_a_routine_slot_runs_a_job_and_misses_none():
    routine = 0
    for seed in range(200):
        rng, lane = random.Random(seed), Scheduler(Calendar())
        entries = [Entry(at := rng.randrange(6), at + rng.randint(1, 9), 0, n) for n in range(12)]
        for entry in entries:
            lane.place(entry)
        for entry in rng.sample(entries, 3):
            lane.remove(entry)
        for slot in range(15):
            if lane.is_routine():
                routine += 1
                assert lane.next_event() == slot and lane.next_deadline() > slot
                assert len(list(lane.run(slot + 1))) == 1
            list(lane.advance(slot + 1))
    assert routine > 100
