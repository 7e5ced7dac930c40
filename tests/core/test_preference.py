"""`prefer` in the library, against a plain recomputation."""

from hypothesis import given
from hypothesis import strategies as st

from streamsched import Dispatch, Job, Lane, solve
from tests.support.oracle import most_on_time

PREFER = st.sampled_from(["priority", "turns", ["turns", "priority"]])
ROWS = st.lists(
    st.tuples(st.integers(0, 5), st.integers(0, 9), st.integers(0, 2), st.sampled_from("abc")),
    max_size=14,
)


def jobs_of(rows):
    return [
        Job(str(number), release, release + span, priority, group=group)
        for number, (release, span, priority, group) in enumerate(rows)
    ]


@given(ROWS, PREFER, st.integers(1, 2))
def test_on_slots_it_costs_no_known_deadline(rows, prefer, machines):
    jobs = jobs_of(rows)
    solution = solve(jobs, machines, prefer=prefer)
    windows = [(job.release, job.deadline) for job in jobs]
    assert solution.on_time == most_on_time(windows, machines, 0, set())
    assert bool(solution.witness) == bool(solution.missed)
    lane = Lane(machines, prefer=prefer)
    for job in jobs:
        lane.submit(job)
    assert [e for e in lane.advance(99) if isinstance(e, Dispatch)] == list(solution.schedule)


@given(ROWS, st.sampled_from([{}, {"rate": "1/1"}, {"cost_rate": "1/1", "group_rate": "1/1"}]))
def test_with_time_to_spare_priority_goes_first_and_no_group_is_served_twice_in_a_round(
    rows, limits
):
    jobs = jobs_of((0, 500 + span, priority, group) for _, span, priority, group in rows)
    went = [each.job for each in solve(jobs, prefer=["priority", "turns"], **limits).schedule]
    assert [job.priority for job in went] == sorted((job.priority for job in jobs), reverse=True)
    groups = [each.job.group for each in solve(jobs, prefer="turns", **limits).schedule]
    rounds = [groups[:place].count(group) for place, group in enumerate(groups)]
    assert rounds == sorted(rounds) and len(groups) == len(jobs)


def test_the_library_takes_named_costs_and_patterns():
    jobs = [Job(str(n), 0, 5, cost={"input": 1, "output": 4}, group="paid-1") for n in range(3)]
    limits = {"group_rate": "1/10", "groups": {"paid-*": {"rate": "3/10"}}}
    assert solve(jobs, **limits).feasible
    witness = solve(jobs, cost_rate={"input": "9/10", "output": "8/10"}, **limits).witness
    assert (witness.limit, witness.cost, witness.capacity) == ("cost_rate output 8/10", 12, 8)
