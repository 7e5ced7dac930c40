"""Who goes first while no deadline is at risk."""

import pytest

from tests.support.pool_rig import PoolRig
from tests.support.rig import Rig

LANES = {
    "slots": {"slot": "1s"},
    "a rate": {"rate": "1/1s"},
    "two rates": {"rate": ["1/1s", "60/1m"]},
    "costs": {"cost_rate": "1/1s"},
    "group rates": {"rate": "1/1s", "group_rate": "2/1s"},
    "ordered slots": {"slot": "1s", "ordered": True},
    "reject": {"rate": "1/1s", "group_rate": "2/1s", "overload": "reject"},
    "calendar": {"rate": ["1/1s", "10000/calendar day"]},
}
any_lane = pytest.mark.parametrize("lane", LANES.values(), ids=LANES)


def submit(rig, group, count=1, **fields):
    jobs = ({"id": f"{group}{n}", "group": group, "deadline_in": "5m"} for n in range(count))
    rig.send(*(job | fields for job in jobs))


def went(rig):
    return [job for job, _ in rig.ran]


@any_lane
def test_a_second_tenant_goes_next_and_then_they_take_turns(lane):
    rig = Rig(prefer="turns", **lane)
    submit(rig, "bulk", 50)
    rig.wait("2.5s")
    before = len(rig.ran)
    submit(rig, "small", 3)
    rig.wait("5m")
    groups = [each["group"] for each in rig.dispatches[before:]]
    assert groups[:6] == ["small", "bulk", "small", "bulk", "small", "bulk"] and not rig.alarms()


@any_lane
def test_a_password_reset_goes_before_a_newsletter(lane):
    rig = Rig(prefer=["priority", "turns"], **lane)
    submit(rig, "news", 100)
    rig.wait("2.5s")
    rig.restart()
    before = len(rig.ran)
    submit(rig, "other", 2)
    submit(rig, "reset", 2, priority=9)
    rig.wait("5m")
    assert went(rig)[before : before + 2] == ["reset0", "reset1"] and not rig.alarms()


@any_lane
def test_once_a_deadline_needs_the_slot_it_wins(lane):
    rig = Rig(prefer="priority", **lane)
    rig.one("control", op="pause")
    submit(rig, "vip", 30, priority=9, deadline_in="1h")
    submit(rig, "plain", 10, deadline_in="20s")
    rig.one("control", op="resume")
    rig.wait("1m")
    assert went(rig)[:5] == [f"vip{n}" for n in range(5)] and not rig.alarms()


def test_a_backlog_that_nearly_fills_several_limits_still_gives_way():
    rig = Rig(prefer="priority", rate="10/1s", cost_rate={"input": "100/1s", "output": "50/1s"})
    submit(rig, "news", 500, cost={"input": 10, "output": 5}, deadline_in="1m")
    rig.wait("2.5s")
    before = len(rig.ran)
    submit(rig, "reset", priority=9, deadline_in="1m")
    rig.wait("1m")
    assert went(rig)[before] == "reset0" and len(rig.ran) == 501 and not rig.alarms()


def test_a_lane_saves_up_for_a_costly_job_that_is_preferred():
    rig = Rig(prefer="priority", cost_rate="10/1s")
    for number in range(10):
        submit(rig, f"first{number}-")
        rig.wait("100ms")
    submit(rig, "cheap", 200)
    rig.wait("50ms")
    before = len(rig.ran)
    submit(rig, "costly", priority=9, cost=10)
    assert rig.status()["waiting_for"]["reason"] == "prefer"
    rig.wait("1m")
    assert went(rig)[before] == "costly0" and len(rig.ran) == 211
    assert not rig.alarms() and rig.status()["counts"]["lost_slots"] == 0


@pytest.mark.parametrize("lane", [{}, {"rate": "2/1s", "count_from": "answer"}])
def test_slow_workers_are_allowed_for(lane):
    rig = PoolRig(prefer="priority", lease="1h", **lane)
    submit(rig, "vip", 60, priority=9, deadline_in="1h")
    submit(rig, "plain", 12, deadline_in="30s")
    rig.ready("w", 2)
    answered = 0
    for _ in range(80):
        running, answered = rig.got("w")[answered:], len(rig.got("w"))
        rig.wait("1s")
        for job in running:
            rig.answer(job)
    assert rig.got("w")[:10] == [f"vip{n}" for n in range(10)]
    assert len(rig.got("w")) == 72 and not rig.alarms()


def test_late_jobs_follow_the_preference_among_themselves():
    rig = Rig(prefer="priority", on_miss="late", slot="1s")
    rig.one("control", op="pause")
    for name, priority in [("low", 0), ("high", 5)]:
        submit(rig, name, priority=priority, deadline_in="1s")
    rig.wait("3s")
    submit(rig, "timely", priority=-1)
    rig.one("control", op="resume")
    rig.wait("5s")
    assert went(rig) == ["timely0", "high0", "low0"]


@pytest.mark.parametrize("lane", [{"slot": "10ms"}, {"rate": "1/10ms"}])
def test_preferred_jobs_have_their_permits_and_do_not_wait_for_a_slow_disk(lane):
    rig = Rig(prefer="turns", **lane)
    for group in "abc":
        submit(rig, group, 200)
    rig.wait("500ms")
    rig.committing, before = False, len(rig.ran)
    rig.wait("120ms")
    assert sorted(job[0] for job in went(rig)[before:]) == sorted("abc" * 4)
    rig.restart()
