import time

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamsched.protocol.words import describe_alarm

WITNESS = {"start": 1, "end": 4, "jobs": 5, "capacity": 3}
PROOF = "5 jobs need the 3 slots before slot 4"
OVERLOAD = {"type": "overload", "id": "a", "slot": 1, "cause": "arrival", "witness": WITNESS}
MISSED = {"type": "missed", "id": "a", "slot": 7, "deadline_slot": 7}
FAILED = {"type": "failed", "id": "a", "slot": 1, "reason": "deadline", "detail": "too slow"}


def overload(**witness):
    return {**OVERLOAD, "witness": {**WITNESS, **witness}}


def lane_wide(cause, misses):
    return {**OVERLOAD, "id": None, "cause": cause, "misses": misses}


@pytest.mark.parametrize(
    ("alarm", "words"),
    [
        (MISSED, 'Job "a" missed its deadline at slot 7'),
        (
            {**MISSED, "deadline_slot": 2**63 - 1, "maybe_dispatched": True},
            'Job "a" missed its deadline at slot 9223372036854775807, '
            "though an earlier attempt may have got through",
        ),
        (
            {**MISSED, "recurring": "poll", "instances": 1200},
            'Recurring job "poll" missed 1,200 deadlines, the first at slot 7',
        ),
        (OVERLOAD, f'Job "a" overloads the lane: {PROOF}'),
        ({**OVERLOAD, "cause": "amend"}, f'Job "a" overloads the lane as amended: {PROOF}'),
        ({**OVERLOAD, "cause": "retry"}, f'Job "a" overloads the lane on its retry: {PROOF}'),
        (lane_wide("lost_slots", 2), f"Lost slots make 2 misses unavoidable: {PROOF}"),
        (lane_wide("paused", 1), f"The pause makes 1 miss unavoidable: {PROOF}"),
        (lane_wide("configured", 1), f"A change of settings makes 1 miss unavoidable: {PROOF}"),
        (lane_wide("clock_step", 1), f"A step of the clock makes 1 miss unavoidable: {PROOF}"),
        (lane_wide("limits", 2), f"The limits make 2 misses unavoidable: {PROOF}"),
        (
            lane_wide("held", 1),
            f"The hold that a worker asked for makes 1 miss unavoidable: {PROOF}",
        ),
        (
            lane_wide("max_unacked", 1),
            f"Waiting for workers' answers makes 1 miss unavoidable: {PROOF}",
        ),
        (
            {**MISSED, "slot": 2, "maybe_stale": True},
            'Job "a" was dropped, as it may have waited too long at the broker',
        ),
        ({**MISSED, "maybe_stale": True}, 'Job "a" missed its deadline at slot 7'),
        ({**FAILED, "group": "paced/hall"}, 'Job "a" of group "paced/hall" failed: too slow'),
        (lane_wide("novel", 1), f'An overload ("novel") makes 1 miss unavoidable: {PROOF}'),
        ({**OVERLOAD, "type": "shed", "priority": -1}, f'Job "a" (priority -1) was shed: {PROOF}'),
        ({**FAILED, "attempt": 3}, 'Job "a" failed after 3 attempts: too slow'),
        ({**FAILED, "witness": WITNESS}, f'Job "a" failed: {PROOF}'),
        ({"type": "novel", "id": "a"}, 'Alarm "novel" for job "a"'),
        ({"type": "overload"}, 'Alarm "overload"'),
        ({}, 'Alarm "unknown"'),
        ({**MISSED, "id": "é\x1b[2J\n"}, 'Job "é\\x1b[2J\\n" missed its deadline at slot 7'),
    ],
)
def test_each_alarm(alarm, words):
    assert describe_alarm(alarm) == words


@pytest.mark.parametrize(
    ("alarm", "proof"),
    [
        (overload(jobs=1, capacity=0, end=1), "1 job has no slot before slot 1"),
        (overload(jobs=7, capacity=6), "7 jobs need the 6 places before slot 4"),
        (overload(capacity=2, margin=1), "the 2 slots before slot 4, with 1 slot kept spare"),
        (overload(start=3, capacity=1), "released from slot 3 need the only slot before slot 4"),
        (overload(limit="rate 1/1"), "5 jobs must leave before slot 4, but rate 1/1 allows only 3"),
        (
            overload(limit="cost_rate 1000/9", cost=1200, capacity=1000),
            "5 jobs costing 1,200 must leave before slot 4, but cost_rate 1000/9 allows only 1,000",
        ),
        (
            overload(limit="group_rate 1/9", group="chat", jobs=1, capacity=0),
            '1 job of group "chat" must leave before slot 4, but group_rate 1/9 allows none',
        ),
        (overload(limit="rate 2/2 and rate 3/3"), "rate 2/2 and rate 3/3 together allow only 3"),
    ],
)
def test_each_shape_of_window(alarm, proof):
    assert describe_alarm(alarm).endswith(proof)


@pytest.fixture
def two_hours_east(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "EET-2")
        time.tzset()
        yield
    time.tzset()


@pytest.mark.parametrize(
    ("end", "shown"),
    [
        ("08:00:04.000", "10:00:04"),
        ("08:00:10.000", "10:00:10"),
        ("08:00:04.250", "10:00:04.25"),
        ("22:00:00.000", "00:00:00 on 2030-02-01"),
    ],
)
def test_wall_times_are_local(two_hours_east, end, shown):
    alarm = {**overload(end_time=f"2030-01-31T{end}Z"), "time": "2030-01-31T08:00:01.000Z"}
    assert describe_alarm(alarm).endswith(f"5 jobs need the 3 slots before {shown}")


ANY = st.none() | st.integers() | st.floats() | st.text() | st.lists(st.text(), max_size=2)
FIELDS = ["id", "slot", "time", "cause", "misses", "witness", "deadline", "instances", "detail"]


@settings(derandomize=True, deadline=None, database=None)
@given(st.sampled_from([MISSED, OVERLOAD, FAILED]), st.dictionaries(st.sampled_from(FIELDS), ANY))
def test_any_message_gives_one_printable_line(alarm, damage):
    words = describe_alarm({**alarm, **damage})
    assert words and words.isprintable()
