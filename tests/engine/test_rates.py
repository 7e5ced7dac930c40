"""Rate lanes, in transcripts."""

from itertools import pairwise

import pytest
from pydantic import ValidationError

from streamsched.settings.lanes import LaneSettings
from tests.support.rig import Rig


def jobs(number, deadline_in="1d", name="j", **more):
    return [{"id": f"{name}{n}", "deadline_in": deadline_in, **more} for n in range(number)]


def gaps(rig):
    return [round(later - earlier, 6) for earlier, later in pairwise(rig.left_at)]


def test_an_idle_lane_sends_at_once():
    rig = Rig(rate="1/10s")
    rig.wait("1s")
    rig.one(deadline_in="8s")
    rig.wait("1s")
    assert rig.left_at == [1.001] and rig.alarms() == []


def test_ten_an_hour_lets_ten_go_now_and_the_next_an_hour_later():
    rig = Rig(rate="10/1h", start="2030-01-07T04:01:00Z")
    rig.send(*jobs(11))
    status = rig.status()
    assert status["limits"] == [{"limit": "rate 10/1h", "used": 10, "amount": 10}]
    assert status["waiting_for"]["reason"] == "rate 10/1h"
    assert status["waiting_for"]["until"] == "2030-01-07T05:01:00.001Z"
    rig.restart(down_for="30m")
    rig.wait("2h")
    assert rig.left_at == [0.001] * 10 + [3600.001]
    assert rig.sent["a/status"][-1]["limits"][0]["used"] == 0


def stall(rig):
    rig.now_ns += 1_300_000_000


def slow_broker(rig):
    rig.confirming = False
    rig.wait("1300ms")
    rig.confirming = True


def crash(rig):
    rig.committing = False
    rig.wait("200ms")
    rig.restart()


def step_and_crash(rig):
    rig.step_clock(3600)
    rig.restart()


DISTURBANCES = {
    "stall": stall,
    "crash": crash,
    "step and crash": step_and_crash,
    "step ahead": lambda rig: rig.step_clock(2),
    "leap ahead": lambda rig: rig.step_clock(3600),
    "step back": lambda rig: rig.step_clock(-0.5),
    "leap back": lambda rig: rig.step_clock(-3600),
    "new slot": lambda rig: rig.one("control", op="configure", slot="1s"),
    "pause": lambda rig: rig.one("control", op="pause", resume_in="150ms"),
    "reconnect": lambda rig: rig.reconnect(away_for="150ms"),
}


@pytest.mark.parametrize("at", ["2400ms", "2600ms"])
@pytest.mark.parametrize("disturbance", DISTURBANCES)
def test_a_gap_is_never_cut_short(disturbance, at):
    rig = Rig(rate="1/2.5s")
    rig.send(*jobs(5))
    rig.wait(at)
    DISTURBANCES[disturbance](rig)
    rig.wait("30s")
    assert {each["id"] for each in rig.dispatches} == {f"j{n}" for n in range(5)}
    assert min(gaps(rig)) >= 2.5 and max(gaps(rig)) < 5.5


def test_a_gap_counts_from_when_a_slow_broker_had_the_message():
    rig = Rig(rate="1/2.5s")
    rig.send(*jobs(3))
    rig.wait("2400ms")
    slow_broker(rig)
    rig.wait("10s")
    assert rig.left_at == [0.001, 2.501, 6.2]


def test_a_limit_for_all_and_one_for_each_chat_both_hold():
    rig = Rig(rate="30/1s", group_rate="1/1s")
    rig.send(*jobs(5, group="busy"), *({"deadline_in": "2d", "group": n} for n in range(70)))
    rig.wait("10s")
    times = rig.left_at
    assert len(times) == 75 and times[29] == 0.001
    assert all(
        round(later - earlier, 6) >= 1 for earlier, later in zip(times, times[30:], strict=False)
    )
    busy = [at for at, each in zip(times, rig.dispatches, strict=True) if each["group"] == "busy"]
    assert busy == [0.001, 1.001, 2.001, 3.001, 4.001]


def test_cheap_jobs_do_not_starve_a_costly_one():
    rig = Rig(clock="manual", cost_rate="100/10")
    rig.send({"id": "first", "deadline": 5, "cost": 60}, {"id": "big", "deadline": 50, "cost": 90})
    rig.send({"id": "small", "deadline": 60, "cost": 5}, {"op": "advance", "to": 30})
    assert rig.ran == [("first", 0), ("big", 10), ("small", 10)]
    assert [each["cost"] for each in rig.dispatches] == [60, 90, 5]


def test_a_cost_that_no_window_holds_is_refused_or_failed_by_name():
    rig = Rig(cost_rate=["250000/1m", "9000000/1d"])
    for item in ({"deadline_in": 5}, {"op": "recur", "id": "r", "period": 5}):
        result = rig.one(cost=250_001, **item)
        assert result["detail"].startswith("cost: 250001 is more than cost_rate 250000/1m")
    rig.one(id="big", cost=30_000, release_in="1h", deadline_in="2h")
    assert rig.one(op="amend", id="big", cost=10**6)["reason"] == "invalid"
    rig.one("control", op="configure", cost_rate="1000/1m")
    assert [(each["id"], each["reason"]) for each in rig.alarms("failed")] == [("big", "invalid")]


def test_a_warning_names_its_limit():
    rig = Rig(clock="manual", group_rate="1/10")
    rig.send(*({"id": name, "deadline": 10, "group": "g"} for name in "ab"))
    assert rig.alarms()[0]["witness"] == {
        "start": 0,
        "end": 10,
        "jobs": 2,
        "capacity": 1,
        "limit": "group_rate 1/10",
        "group": "g",
    }


def test_a_reject_lane_gives_a_deadline_that_fits():
    rig = Rig(rate="2/1m", overload="reject")
    results = rig.send(*jobs(3, "30s"))
    assert [each["status"] for each in results] == ["accepted", "accepted", "rejected"]
    assert "rate 2/1m" in results[2]["detail"]
    assert rig.one(deadline=results[2]["earliest_deadline"])["status"] == "accepted"
    rig.wait("2m")
    assert len(rig.ran) == 3 and rig.alarms() == []


def test_new_rates_count_what_was_sent_under_the_old():
    rig = Rig(rate="5/1s")
    rig.send(*jobs(5))
    rig.wait("10s")
    assert rig.one("control", op="configure", rate=["3/1m"])["status"] == "ok"
    rig.send(*jobs(4, name="k"))
    rig.restart()
    rig.wait("3m")
    assert rig.left_at[5:] == [60.001] * 3 + [120.001]
    rig.restart(rate="100/1s")
    assert rig.status()["limits"][0]["limit"] == "rate 100/1s"
    assert "such as" in rig.one("control", op="configure", rate="fast")["detail"]


def test_retries_count():
    rig = Rig(rate="1/10s", ack_timeout="1s")
    rig.one(deadline_in="1h")
    rig.wait("1m")
    assert rig.left_at == [0.001, 10.001, 20.001]


def test_idle_groups_are_forgotten():
    rig = Rig(clock="stream", group_rate="1/5")
    rig.send(*({"release": n, "deadline": n + 9, "group": f"g{n}"} for n in range(3000)))
    meter = rig.engine.lanes.open["a"]._parts.gates.meter
    assert len(meter._groups) <= 14 and len(meter._sent) <= 1008


def test_recurring_jobs_are_foreseen_a_minute_ahead_on_short_slots():
    series = [{"id": "p", "period": "10s", "deadline_in": "1s"}]
    rig = Rig(rate="1/5s", recurring=series)
    assert not rig.one(op="check", release_in="50s", deadline_in="51s")["fits"]
    rig.wait("35s")
    assert rig.left_at == [0, 10, 20, 30]
    assert Rig(rate="1000/1s", recurring=[{"id": "p", "period": "2ms"}]).status()["pending"] <= 600


def test_a_blackout_closes_a_rate_lane():
    closed = {"start": "2030-01-07T12:00:01Z", "end": "2030-01-07T12:00:10Z"}
    rig = Rig(rate="1/2s", blackouts=[closed])
    rig.send(*jobs(3))
    rig.wait("20s")
    assert rig.left_at == [0.001, 10, 12]


@pytest.mark.parametrize("overload", ["warn", "reject"])
def test_a_window_between_two_slots_gets_a_hint(overload):
    rig = Rig(slot="10s", overload=overload)
    rig.wait("1s")
    assert 'rate = "1/10s"' in rig.one(deadline_in="8s")["detail"]
    assert 'rate = "1/10s"' in rig.one(op="check", deadline_in="8s")["detail"]
    assert "detail" not in rig.one(deadline_in="30s")


@pytest.mark.parametrize(
    "text", ["30", "30/", "/1s", "0/1s", "-1/1s", "1k/1s", "30/0s", "30/1", "30/soon", "1/1us", 30]
)
def test_a_bad_rate_is_refused_by_name_with_an_example(text):
    with pytest.raises(ValidationError, match=r'(?s)group_rate.*"30/1s"'):
        LaneSettings(group_rate=text)


@pytest.mark.parametrize("text", ["30/s", "30 / 1s", "3_0/1000ms"])
def test_a_rate_may_be_written_loosely(text):
    assert Rig(rate=text).status()["limits"][0]["amount"] == 30


def test_a_burst_that_a_high_rate_allows_goes_in_slots_that_can_be_sent():
    rig = Rig(rate="50000/1s")
    rig.send(*jobs(1000))
    rig.wait("10ms")
    assert rig.left_at == [0.001] * 256 + [0.002] * 256 + [0.003] * 256 + [0.004] * 232


def test_a_dispatch_in_doubt_is_charged_once():
    rig = Rig(rate="2/1h")
    rig.confirming = False
    rig.one(deadline_in="1d")
    rig.wait("100ms")
    rig.confirming = True
    rig.restart()
    assert rig.status()["limits"][0]["used"] == len(rig.dispatches) == 2


def test_configure_cannot_leave_a_lane_that_would_not_start_again():
    rig = Rig(cost_rate="10/1s", recurring=[{"id": "poll", "period": "10s", "cost": 5}])
    refusal = rig.one("control", op="configure", cost_rate=["20/1m", "4/1s"])
    assert refusal["reason"] == "invalid"
    assert "4/1s is less than the cost of the recurring job 'poll'" in refusal["detail"]
    assert rig.one("control", op="configure", cost_rate="5/1s")["status"] == "ok"
    rig.restart()
    assert [each["amount"] for each in rig.status()["limits"]] == [5]


def test_a_crash_just_before_a_release_takes_little_of_a_limit_that_lasts():
    rig = Rig(rate="10/1h")
    rig.send(*jobs(10, "10m", release_in="1s"))
    rig.wait("900ms")
    rig.restart(down_for="2s")
    rig.wait("1s")
    assert len(rig.dispatches) == 9


def test_distance_from_the_broker_does_not_lengthen_each_window():
    rig = Rig(rate="1/100ms")
    rig.send(*jobs(12))
    while len(rig.dispatches) < 12:
        rig.confirming, sent = False, len(rig.dispatches)
        while len(rig.dispatches) == sent:
            rig.wait("1ms")
        rig.wait("30ms")
        rig.confirming = True
        rig.wait(0)
    assert gaps(rig) == [0.13] * 7 + [0.101] * 4


def test_one_stall_over_many_dispatches_is_not_taken_for_distance():
    rig = Rig(rate="20/300ms")
    rig.confirming = False
    rig.send(*jobs(40))
    rig.wait("100ms")
    rig.confirming = True
    rig.wait("295ms")
    assert len(rig.dispatches) == 20
    rig.wait("10ms")
    assert len(rig.dispatches) == 40


def test_an_ordered_job_waits_until_the_end_of_the_one_before_is_stored():
    rig = Rig(rate="9/100ms", ordered=True, ack_timeout="20ms", max_attempts=1)
    rig.send(*({"id": name, "group": "door", "deadline_in": "1m"} for name in ("open", "close")))
    rig.committing = False
    rig.wait("50ms")
    assert [each["id"] for each in rig.dispatches] == ["open"]
    rig.committing = True
    rig.wait("5ms")
    assert [each["id"] for each in rig.dispatches] == ["open", "close"]


@pytest.mark.parametrize(("broker_room", "misses"), [(1000, 5), (0, 1)])
def test_no_warning_rests_on_a_job_that_never_left(broker_room, misses):
    rig = Rig(cost_rate="10/10s")
    rig.one(id="costly", cost=10, release_in="1s", deadline_in="1100ms")
    rig.send(*jobs(5, "5s", release_in="1s"))
    rig.room = broker_room
    rig.wait("1200ms")
    rig.room = 1000
    rig.wait("5s")
    alarms = rig.sent["a/alarms"]
    assert sum(each["type"] == "missed" for each in alarms) == misses
    assert sum(each["misses"] for each in alarms if each["type"] == "overload") == misses


@pytest.mark.parametrize("overload", ["reject", "shed"])
@pytest.mark.parametrize("limit", ["rate", "cost_rate", "group_rate"])
def test_a_change_that_does_not_fit_leaves_the_job_as_it_was(limit, overload):
    rig = Rig(clock="manual", overload=overload, **{limit: "1/10"})
    rig.one(id="first", group="g", deadline=1, priority=1)
    rig.one(id="old", group="g", deadline=20, key="k")
    assert rig.one(op="amend", id="old", deadline=5)["reason"] == "infeasible"
    assert rig.one(id="new", group="g", deadline=5, key="k")["reason"] == "infeasible"
    rig.advance(30)
    assert rig.ran == [("first", 0), ("old", 10)] and rig.alarms() == []
