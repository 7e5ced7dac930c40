"""Rates and ordered groups through `Lane` and `solve`."""

import csv

import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.rate_foresight import notices
from streamsched import Dispatch, Job, Lane, Missed, Overload, RateWitness, Rejected, Shed, solve
from tests.support.rate_jobs import limits
from tests.support.rate_oracle import PlainJob, PlainLane, Sent, breaches


def slots(jobs, **options):
    return [(run.job.id, run.slot) for run in solve(jobs, **options).schedule]


def test_an_idle_lane_sends_at_once():
    assert slots([Job("a", 1, 9)], rate="1/10") == [("a", 1)]


def test_ten_an_hour_lets_ten_go_now():
    jobs = [Job(str(number), 1, 999) for number in range(11)]
    assert [slot for _, slot in slots(jobs, rate="10/60")] == [1] * 10 + [61]
    assert [slot for _, slot in slots(jobs, rate="10/60", machines=1)] == [*range(1, 11), 61]


def test_a_job_held_by_its_group_is_passed_over_and_loose_jobs_share_no_group():
    jobs = [
        Job("a1", 0, 20, group="a"),
        Job("a2", 0, 20, group="a"),
        Job("x", 0, 30),
        Job("y", 0, 30),
    ]
    assert slots(jobs, group_rate="1/10") == [("a1", 0), ("x", 0), ("y", 0), ("a2", 10)]


@pytest.mark.parametrize(
    ("deadline", "then"), [(11, [("costly", 10), ("cheap", 20)]), (10, [("cheap", 1)])]
)
def test_a_costly_job_is_overtaken_only_once_it_is_ruled_out(deadline, then):
    jobs = [Job("first", 0, 5, cost=3), Job("costly", 1, deadline, cost=10), Job("cheap", 1, 99)]
    assert slots(jobs, cost_rate="10/10") == [("first", 0), *then]


def test_an_urgent_job_lends_its_deadline_to_those_ahead_of_it():
    jobs = [Job("open", 0, 30, group="door"), Job("close", 0, 2, group="door"), Job("x", 0, 3)]
    assert slots(jobs, ordered=True) == [("open", 0), ("close", 1), ("x", 2)]


def test_a_lent_deadline_expires_no_job():
    lane = Lane(ordered=True)
    lane.submit(Job("open", 0, 30, group="door"))
    lane.submit(Job("close", 0, 2, group="door"))
    events = [*lane.lose(5), *lane.advance(9)]
    assert [type(event) for event in events] == [Overload, Missed, Dispatch]
    assert not isinstance(events[0].witness, RateWitness)


def test_a_witness_names_its_limit_and_group():
    lane = Lane(rate="9/1", group_rate=["1/10"])
    assert lane.submit(Job("a", 0, 10, group="chat")) == []
    (warning,) = lane.submit(Job("b", 0, 10, group="chat"))
    assert warning.witness == RateWitness(0, 10, 2, 1, "group_rate 1/10", None, "chat")
    assert lane.cancel("a") and lane.unavoidable_misses == 0


def test_jobs_released_later_are_foreseen_in_their_own_window():
    lane = Lane(rate="2/10")
    events = [event for name in "abc" for event in lane.submit(Job(name, 100, 105))]
    assert [event.witness for event in events] == [RateWitness(100, 105, 3, 2, "rate 2/10")]


def test_shed_drops_the_lowest_priority_then_the_costliest_then_the_newest():
    lane = Lane(cost_rate="10/10", overload="shed")
    for name, priority, cost in [("a", 0, 1), ("b", 0, 3), ("c", 0, 1), ("d", 1, 5)]:
        assert lane.submit(Job(name, 0, 10, priority, cost=cost)) == []
    events = lane.submit(Job("e", 0, 10, 2, cost=4))
    assert [(type(event), event.job.id) for event in events] == [(Shed, "b"), (Shed, "c")]
    (event,) = lane.submit(Job("f", 0, 10, 1, cost=6))
    assert (event.job.id, lane.pending) == ("f", 3)


def test_reject_says_when_it_has_no_proof():
    lane = Lane(cost_rate="10/10", overload="reject")
    assert lane.submit(Job("a", 0, 20, cost=6)) == lane.submit(Job("b", 0, 20, cost=6)) == []
    (refusal,) = lane.submit(Job("c", 0, 20, cost=6))
    assert isinstance(refusal, Rejected) and refusal.witness is None
    assert lane.submit(Job("c", 0, refusal.earliest_deadline, cost=6)) == []


@pytest.mark.parametrize("name", ["rate", "cost_rate", "group_rate"])
@pytest.mark.parametrize("bad", ["3", "0/5", "3/0", "3/1s", "-1/2", "1.5/2", 3, ["1/2", None], ""])
def test_a_bad_rate_is_refused_by_name_with_an_example(name, bad):
    for make in (Lane, lambda **options: solve([], **options)):
        with pytest.raises(ValueError, match=f'^{name} must be like "3/10"'):
            make(**{name: bad})


@pytest.mark.parametrize(
    ("cost", "why"), [(11, "more than cost_rate 10/5"), (0, "from 1"), (1.5, "from 1")]
)
def test_a_cost_that_can_never_go_is_refused(cost, why):
    job, lane = Job("big", 0, 9, cost=cost), Lane(cost_rate=["99/50", "10/5"])
    for use in (lane.submit, lane.would_overload, lambda job: solve([job], cost_rate="10/5")):
        with pytest.raises(ValueError, match=f"job 'big': cost .*{why}"):
            use(job)
    assert lane.pending == 0


@given(
    st.lists(
        st.tuples(
            st.integers(0, 12),
            st.integers(0, 12),
            st.integers(1, 5),
            st.sampled_from([None, *"ab"]),
        ),
        max_size=14,
    ),
    st.booleans(),
    st.sampled_from(["drop", "late"]),
)
def test_solve_follows_the_rules_and_its_witness_can_be_recounted(rows, ordered, on_miss):
    jobs = [Job(n, r, r + span, cost=c, group=g) for n, (r, span, c, g) in enumerate(rows)]
    texts = {"rate": "3/4", "cost_rate": "7/3", "group_rate": "1/3"}
    solution = solve(jobs, ordered=ordered, on_miss=on_miss, **texts)
    plain = PlainLane(*(limits(*pair) for pair in texts.items()), ordered=ordered, on_miss=on_miss)
    plain.pending = [PlainJob(j.id, j.release, j.deadline, j.id, j.cost, j.group) for j in jobs]
    witness, schedule = solution.witness, []
    while plain.pending:
        if witness and witness.start == plain.now < witness.end:
            plain.recount(witness)
        plain.expire()
        schedule += [(job.id, plain.now - 1) for job in plain.run()]
    assert [(run.job.id, run.slot) for run in solution.schedule] == schedule
    assert witness is None or not solution.feasible


@pytest.mark.parametrize(
    ("rate", "cost_rate", "misses"),
    [
        (["20/10"], ["20000/10"], 69),
        (["20/10"], ["30000/10"], 0),
        (["10/10", "500/600"], ["1000000/600"], 380),
    ],
)
def test_real_requests_miss_no_more_than_a_plain_simulation(shared_data, rate, cost_rate, misses):
    with (shared_data / "azure-code" / "jobs-with-cost.csv").open() as file:
        rows = list(csv.reader(file))[1:]
    jobs = [Job(name, int(r), int(d), cost=int(cost)) for name, r, d, cost in rows]
    solution = solve(jobs, rate=rate, cost_rate=cost_rate)
    assert len(solution.missed) == misses
    past = [Sent(run.slot, run.job.cost, None) for run in solution.schedule]
    assert not breaches(past, limits("rate", *rate), limits("cost_rate", *cost_rate))
    found = notices(jobs, Lane(rate=rate, cost_rate=cost_rate))
    assert len(found) == misses and all(found)
