"""What the service relies on in a rate scheduler, case by case."""

import random
import sys
from collections import Counter
from itertools import count

import pytest

from streamsched.core.calendar import Calendar
from streamsched.core.gates import BareLoad
from streamsched.core.limits import UNBOUNDED_MACHINES, Rates
from streamsched.core.rates import RateScheduler
from tests.support.rate_jobs import RateJob, limits
from tests.support.rate_oracle import Sent, breaches

HOUR = 3_600_000
_orders = count()


def lane(rate=(), cost=(), group=(), machines=UNBOUNDED_MACHINES, closed=(), **options):
    rates = Rates(limits("rate", *rate), limits("cost_rate", *cost), limits("group_rate", *group))
    return RateScheduler(Calendar(machines, closed), rates, **options)


def job(deadline, release=0, **fields):
    return RateJob(release, deadline, next(_orders), **fields)


def add(scheduler, deadline, **fields):
    entry = job(deadline, **fields)
    assert scheduler.admit(entry) is None
    return entry


def sent(scheduler, to):
    return [(entry, slot) for entry, slot, machine in scheduler.advance(to) if machine is not None]


def settle(scheduler):
    losses = []
    while scheduler.unsettled:
        losses += filter(None, [scheduler.settle()])
    return sum(loss.misses for loss in losses)


def test_past_dispatches_count_even_beyond_a_lowered_limit():
    scheduler = lane(["2/10"], group=["1/20"], now=5)
    for slot in range(5):
        scheduler.charge(slot, BareLoad(1, "a"))
    grouped, free = add(scheduler, 99, group="a"), add(scheduler, 99)
    assert sent(scheduler, 99) == [(free, 13), (grouped, 24)]


def test_a_burst_made_under_other_limits_is_foreseen_to_hold_jobs_back():
    scheduler = lane(["1/10", "6/60"], now=1)
    for _ in range(6):
        scheduler.charge(0, BareLoad())
    add(scheduler, 70)
    assert scheduler.admit(job(70)).witness.capacity == 1


def test_a_gap_counts_from_when_the_job_really_left():
    scheduler = lane(["1/25"])
    first, _ = add(scheduler, 5), add(scheduler, 30)
    assert sent(scheduler, 1) == [(first, 0)]
    scheduler.delay(first, 13)
    assert scheduler.waiting_for() == ("rate 1/25", 38)
    assert scheduler.lose(13).misses + settle(scheduler) == 1


def test_a_refund_restores_a_job_that_the_dispatch_had_ruled_out():
    scheduler = lane(["1/25"])
    first, second = add(scheduler, 5), job(6)
    assert scheduler.admit(second).witness.limit == "rate 1/25"
    assert sent(scheduler, 1) == [(first, 0)]
    scheduler.refund(first)
    assert settle(scheduler) == scheduler.unavoidable_misses == 0
    assert sent(scheduler, 9) == [(second, 1)]


def test_only_slots_in_which_a_job_could_have_gone_are_lost():
    scheduler = lane(["1/10"])
    for _ in range(3):
        add(scheduler, 23)
    sent(scheduler, 1)
    assert scheduler.lose(10).slots == 0
    assert (loss := scheduler.lose(13)).slots == 3
    assert (loss.misses, loss.witness.jobs, loss.witness.capacity) == (1, 2, 1)


def test_an_idle_group_is_forgotten_once_its_window_has_passed():
    scheduler = lane(group=["1/5", "2/50"])
    for number in range(500):
        add(scheduler, 9, group=str(number))
    assert len(sent(scheduler, 49)) == 500
    settle(scheduler)
    assert len(scheduler._queue.groups) == 500
    scheduler.lose(50)
    settle(scheduler)
    assert not scheduler._queue.groups


def test_with_acks_a_group_waits_for_each_answer_and_a_retry_stays_at_the_head():
    scheduler = lane(machines=4, ordered=True, acks=True)
    before_restart = job(99, group="door")
    scheduler.occupy(before_restart)
    first, second = add(scheduler, 99, group="door"), add(scheduler, 50, group="door")
    assert sent(scheduler, 3) == []
    assert scheduler.waiting_for() == ("order", None)
    scheduler.finish(before_restart)
    assert sent(scheduler, 6) == [(first, 3)]
    first.release = 10
    scheduler.place(first)
    assert scheduler.waiting_for() == ("order", 10)
    assert sent(scheduler, 12) == [(first, 10)]
    scheduler.finish(first)
    assert sent(scheduler, 99) == [(second, 12)]


def test_it_says_what_the_next_job_waits_for():
    scheduler = lane(["5/10"], ["100/20"], ["2/30"], closed=[(40, 45)])
    assert scheduler.waiting_for() is None
    for name in "aaab":
        add(scheduler, 99, group=name, cost=7)
    assert scheduler.waiting_for() is None
    sent(scheduler, 1)
    assert scheduler.waiting_for() == ("group_rate 2/30", 30)
    later = add(scheduler, 60, release=42)
    assert scheduler.waiting_for() == ("release", 42)
    assert list(scheduler.by_release()) == [later]
    assert [each.group for each in scheduler.by_deadline() if each] == ["a"]
    sent(scheduler, 41)
    assert scheduler.waiting_for() == ("blackout", 45)


@pytest.mark.parametrize("ordered", [False, True])
def test_the_guess_at_upcoming_jobs_leaves_out_those_held_back(ordered):
    scheduler = lane(["30/10"], ["400/10"], ["1/25"], ordered=ordered)
    for number in range(600):
        add(scheduler, 5000 + number, group=str(number % 50), cost=10)
    for until in range(10, 200, 10):
        guess = set(scheduler.upcoming(until, 100))
        assert guess == {entry for entry, _ in sent(scheduler, until)}


LANES = {
    "rate": {"rate": ["1/1"]},
    "rate with misses": {"rate": ["1/5"]},
    "cost": {"cost": ["1/1"]},
    "group": {"group": ["1/1"]},
    "ordered slots": {"machines": 1, "ordered": True},
    "reject": {"rate": ["1/1"], "overload": "reject"},
}


@pytest.mark.parametrize("kind", LANES)
def test_two_keys_replaced_before_every_slot_are_served_in_turn(kind):
    scheduler, waiting, served = lane(**LANES[kind]), {}, Counter()
    for slot in range(50):
        for key in "ab":
            old = waiting.get(key)
            aim = old.aim if old else slot + 3
            group = "lamps" if kind == "group" else key
            waiting[key] = new = job(slot + 3, slot, group=group, aim=aim)
            scheduler.replace(old, new) if old else scheduler.admit(new)
        for entry, _ in sent(scheduler, slot + 1):
            served[key := next(key for key in waiting if waiting[key] is entry)] += 1
            del waiting[key]
    assert served["a"] == served["b"] == (5 if kind == "rate with misses" else 25)


@pytest.mark.parametrize("kind", ["rate", "cost", "group", "ordered slots"])
def test_an_aim_gives_way_to_a_deadline_and_never_expires(kind):
    scheduler = lane(**LANES[kind])
    names = ["x", "x", "x"] if kind == "group" else [None, None, "x"]
    urgent, easy = add(scheduler, 1, group=names[0]), add(scheduler, 3, group=names[1])
    keyed = add(scheduler, 9, aim=-5, group=names[2])
    assert sent(scheduler, 9) == [(urgent, 0), (keyed, 1), (easy, 2)]


@pytest.mark.parametrize("kind", ["rate", "cost", "ordered slots"])
def test_hundreds_of_keys_take_turns_on_a_lane_that_cannot_keep_up(kind):
    scheduler, waiting, served = lane(**LANES[kind]), {}, Counter()
    for slot in range(0, 800, 40):
        for key in map(str, range(400)):
            old = waiting.get(key)
            aim = old.aim if old else slot + 100
            waiting[key] = new = job(slot + 100, slot, group=key, aim=aim)
            scheduler.replace(old, new) if old else scheduler.admit(new)
        settle(scheduler)
        for entry, _ in sent(scheduler, slot + 40):
            served[waiting.pop(entry.group).group] += 1
    assert len(served) == 400


def test_aims_cost_no_job_its_deadline():
    chance, jumps = random.Random(3), 0
    for _ in range(250):
        options = chance.choice(
            [
                {"rate": ["2/3"]},
                {"rate": ["3/2"], "cost": ["6/3"]},
                {"rate": ["2/2"], "group": ["1/3"]},
                {"machines": 2, "ordered": True},
            ]
        )
        rows = [
            (
                chance.randint(1, 14),
                chance.randint(1, 4),
                chance.choice("abc"),
                chance.randint(0, 3),
            )
            for _ in range(chance.randint(2, 9))
        ]
        runs = []
        for aims in (False, True):
            scheduler = lane(**options)
            for order, (deadline, cost, name, aim) in enumerate(rows):
                aim = aim if aims and aim else None
                scheduler.place(RateJob(0, deadline, order, cost, name, aim=aim))
            runs.append([entry.order for entry, _ in sent(scheduler, 20)])
        jumps += runs[0] != runs[1]
        assert len(runs[1]) >= len(runs[0])
        assert len(runs[0]) < len(rows) or set(runs[1]) == set(runs[0])
    assert jumps > 60


CHAT = {"rate": ["30/1000"], "group": ["1/1000"]}
LOADS = {
    "one deadline for a full backlog": ({"rate": ["100/1000"]}, lambda n: job(30_000)),
    "many chats": (CHAT, lambda n: job(HOUR, group=str(n % 300))),
    "one busy chat": (CHAT, lambda n: job(5000 + 3000 * n, group="a")),
    "ordered chats": (CHAT | {"ordered": True}, lambda n: job(HOUR - n, group=str(n % 300))),
    "tokens": ({"cost": ["250000/60000"]}, lambda n: job(HOUR, cost=300 + n * 37 % 6000)),
    "a timetable": ({"rate": ["2/1000"]}, lambda n: job(1000 * n + 500, release=1000 * n)),
    "ordered slots": (
        {"machines": 1, "ordered": True},
        lambda n: job(2 * n + 2, release=2 * n, group=str(n % 7)),
    ),
    "a flood behind a tight chat": (
        CHAT,
        lambda n: job(2500, group="tight") if n < 3 else job(HOUR, group=str(n % 300)),
    ),
    "urgent jobs amid a backlog": (
        CHAT,
        lambda n: job(3000 if n % 100 == 99 else HOUR, group=str(n % 1000)),
    ),
}


@pytest.mark.parametrize("load", LOADS)
def test_reject_admits_an_ordinary_large_load_and_keeps_it(load):
    options, make = LOADS[load]
    scheduler = lane(overload="reject", **options)
    for number in range(3000):
        assert scheduler.admit(make(number)) is None, number
    assert len(sent(scheduler, 10 * HOUR)) == 3000


@pytest.mark.parametrize("seed", range(4))
def test_reject_keeps_all_that_it_admits_of_a_heavy_stream(seed):
    chance = random.Random(seed)
    scheduler = lane(["6/10"], ["150/40"], ["1/6"], overload="reject", ordered=seed % 2 == 1)
    admitted, history = 0, []
    for slot in range(0, 400, 4):
        for _ in range(6):
            release = slot + chance.choice([0, 0, 0, 30])
            span, name = chance.choice([20, 100, 3000]), str(chance.randrange(40))
            entry = job(release + span, release, cost=chance.randint(1, 12), group=name)
            admitted += scheduler.admit(entry) is None
        history += sent(scheduler, slot + 4)
    history += sent(scheduler, 9999)
    assert 300 < len(history) == admitted < 600
    rates, past = scheduler.rates, [Sent(slot, each.cost, each.group) for each, slot in history]
    assert not breaches(past, rates.jobs, rates.cost, rates.group)


def calls_made(action):
    """Work as a count, which a busy machine cannot change."""
    calls = 0

    def note(frame, event, argument):
        nonlocal calls
        calls += 1

    sys.setprofile(note)
    try:
        action()
    finally:
        sys.setprofile(None)
    return calls


@pytest.mark.slow
@pytest.mark.parametrize("rate", ["5000/1000", "1/1000"])
def test_no_step_grows_with_the_backlog(rate):
    def heaviest_step(size):
        chance, scheduler = random.Random(0), lane([rate], group=["1/1000"])

        def arrive():
            name = str(chance.randrange(size // 10))
            scheduler.admit(job(HOUR + chance.randrange(HOUR), release=1, group=name))

        for _ in range(size):
            arrive()
        steps = []
        for _ in range(50):
            run, gone = scheduler.run(scheduler.now + 1), [None]
            while gone[-1] is not StopIteration:
                steps.append(calls_made(lambda: gone.append(next(run, StopIteration))))  # noqa: B023
            for entry in filter(None, gone[:-1][:5]):
                steps.append(calls_made(lambda: scheduler.delay(entry, scheduler.now)))  # noqa: B023
            steps += map(calls_made, [arrive, scheduler.settle])
            steps.append(calls_made(lambda: scheduler.lose(scheduler.now + 1)))
        pieces = scheduler.dismantle()
        steps += [calls_made(lambda: next(pieces, None)) for _ in range(size // 4)]
        assert next(pieces, "done") == "done"
        return max(steps)

    assert heaviest_step(50_000) < 2 * heaviest_step(5_000)
