import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamsched import Dispatch, Job, Lane, Missed, Witness, fewest_machines, solve
from tests.support.oracle import most_on_time, recount

windows = st.lists(st.tuples(st.integers(-1, 9), st.integers(-1, 11)), max_size=16)
machine_counts = st.integers(1, 3)
policies = st.sampled_from(["drop", "late"])


def jobs_of(pairs):
    return [Job(f"j{index}", *pair) for index, pair in enumerate(pairs)]


@settings(max_examples=400)
@given(windows, machine_counts, policies)
def test_the_solution_is_valid_and_as_good_as_a_maximum_matching(pairs, machines, on_miss):
    solution = solve(jobs_of(pairs), machines, on_miss=on_miss)
    assert solution.on_time == most_on_time(pairs, machines)
    assert solution.feasible == (solution.on_time == len(pairs)) == (solution.witness is None)
    assert len({(run.slot, run.machine) for run in solution.schedule}) == len(solution.schedule)
    assert len(solution.schedule) == (len(pairs) if on_miss == "late" else solution.on_time)
    for run in solution.schedule:
        assert run.job.release <= run.slot and run.machine < machines
        assert run.late == (run.slot >= run.job.deadline)
    if solution.witness:
        recount(solution.witness, pairs, machines)


@settings(max_examples=300)
@given(windows, machine_counts, policies, st.booleans())
def test_a_live_lane_agrees_with_the_batch(pairs, machines, on_miss, streamed):
    jobs = jobs_of(sorted(pairs, key=lambda pair: pair[0]))
    lane, events = Lane(machines, on_miss=on_miss), []
    for job in jobs:
        if streamed:
            events += lane.advance(job.release)
        events += lane.submit(job)
    events += lane.advance(100)
    solution = solve(jobs, machines, on_miss=on_miss)
    assert [event for event in events if isinstance(event, Dispatch)] == list(solution.schedule)
    assert {event.job for event in events if isinstance(event, Missed)} == set(solution.missed)
    assert lane.pending == 0


@given(windows)
def test_fewest_machines_is_enough_and_one_fewer_is_not(pairs):
    need = fewest_machines(jobs_of(pairs))
    savable = len(pairs) - len(need.hopeless)
    assert savable == most_on_time(pairs, len(pairs)) == most_on_time(pairs, need.machines)
    assert need.machines == 1 or most_on_time(pairs, need.machines - 1) < savable


def test_huge_times_and_machine_counts_cost_nothing():
    far = 10**18
    jobs = [Job("a", far, far + 1), Job("b", far, far + 1), Job("c", 0, far)]
    assert solve(jobs).witness == Witness(far, far + 1, 2, 1)
    lane = Lane(10**9)
    assert [lane.submit(job) for job in jobs] == [[], [], []]
    assert [(run.job.id, run.slot) for run in lane.advance(2 * far)] == [
        ("c", 0),
        ("a", far),
        ("b", far),
    ]


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="machines must be at least 1"):
        solve([], 0)
    with pytest.raises(ValueError, match="overload must be one of"):
        Lane(overload="drop")
    with pytest.raises(TypeError, match="whole slot numbers"):
        solve([Job("a", 0.5, 2)])
    lane = Lane()
    lane.submit(Job("a", 0, 2))
    with pytest.raises(ValueError, match="already pending"):
        lane.submit(Job("a", 0, 3))
