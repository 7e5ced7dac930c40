"""Limits as providers count them: from the answer, by real and named costs, and by the calendar."""

import random
from datetime import datetime
from itertools import pairwise

import pytest
from pydantic import ValidationError

from streamsched.engine.gates import sent_log
from streamsched.protocol.periods import CalendarPeriods
from streamsched.protocol.times import SECOND_NS
from streamsched.settings.lanes import LaneSettings
from tests.support.pool_rig import PoolRig
from tests.support.rig import Rig

TOKENS = {"input": "4000/1s", "output": "800/1s"}


def submit(rig, count, prefix="j", **fields):
    jobs = ({"id": f"{prefix}{n}", "deadline_in": "1h", **fields} for n in range(count))
    results = rig.send(*jobs)
    rig.wait("5ms")
    return results


def answer(rig, job, status="done", **fields):
    result = rig.one("acks", id=job, status=status, **fields)
    rig.wait("5ms")
    return result


def used(rig):
    return {each["limit"]: each["used"] for each in rig.status()["limits"]}


def test_a_dispatch_fills_its_window_until_it_is_answered_and_counts_from_then():
    rig = Rig(rate="2/1s", count_from="answer", ack_timeout="1m")
    submit(rig, 4)
    rig.wait("10s")
    assert len(rig.ran) == 2 and rig.status()["waiting_for"]["reason"] == "rate 2/1s"
    answered_at = (rig.now_ns - rig.start_ns) / SECOND_NS
    answer(rig, "j0")
    rig.wait("10s")
    assert len(rig.ran) == 3 and rig.left_at[2] - answered_at == pytest.approx(1.002, abs=0.002)
    assert rig.alarms() == [] and rig.status()["counts"]["lost_slots"] == 0


@pytest.mark.parametrize("ending", ["timeout", "cancel", "returned", "lease"])
def test_a_job_that_is_taken_back_counts_from_then(ending):
    rig = PoolRig(rate="1/1s", count_from="answer", lease="5s", ack_timeout="8s")
    rig.ready("w", 5)
    submit(rig, 2)
    rig.keep_leases("3s", "w")
    if ending == "cancel":
        rig.one(op="cancel", id="j0")
    elif ending == "returned":
        rig.answer("j0", "returned")
    rig.ready("other", 5)
    ended = {"timeout": 8, "lease": 8}.get(ending, 3)
    rig.keep_leases(ended - 3 + 0.8, "other", *["w"] * (ending != "lease"))
    assert rig.status()["counts"]["dispatched"] == 1
    rig.keep_leases("1s", "other")
    assert rig.status()["counts"]["dispatched"] == 2


def test_a_miss_is_warned_of_once_even_an_instant_answer_could_not_avert_it():
    rig = Rig(rate="1/10s", count_from="answer", ack_timeout="1m")
    submit(rig, 2, deadline_in="15s")
    rig.wait("4s")
    assert rig.alarms() == []
    rig.wait("20s")
    assert [each["type"] for each in rig.alarms()] == ["overload", "missed"]


@pytest.mark.parametrize("count_from", ["dispatch", "answer"])
@pytest.mark.parametrize("deadline_in", ["1h", "10s"])
def test_the_real_cost_lets_ten_jobs_go_in_one_window(count_from, deadline_in):
    rig = Rig(cost_rate="2000/1m", count_from=count_from, ack_timeout="1m")
    submit(rig, 10, cost=1000, deadline_in=deadline_in)
    for number in range(10):
        answer(rig, rig.ran[number][0], cost=50)
    assert used(rig) == {"cost_rate 2000/1m": 500} and rig.status()["unavoidable_misses"] == 0
    assert rig.left_at[-1] < 1 and not rig.alarms("missed")


def test_thousands_of_jobs_that_were_sure_to_miss_go_when_costs_come_back():
    rig = Rig(cost_rate="10000/1h", ack_timeout="1m")
    submit(rig, 1, "big", cost=10_000)
    submit(rig, 3000, cost=2, deadline_in="1m")
    assert rig.status()["unavoidable_misses"] == 3000
    answer(rig, "big0", cost=0)
    rig.wait("1s")
    assert len(rig.ran) == 3001 and rig.status()["unavoidable_misses"] == 0


def test_a_higher_real_cost_is_lost_capacity_and_is_warned_of():
    rig = Rig(cost_rate="100/1m", ack_timeout="1m", max_unacked=1)
    submit(rig, 2, cost=10, deadline_in="30s")
    answer(rig, "j0", cost=250)
    assert used(rig) == {"cost_rate 100/1m": 250} and len(rig.ran) == 1
    assert [each["witness"]["capacity"] for each in rig.alarms("overload")] == [0]


def test_a_real_cost_counts_once_and_also_after_a_crash_or_a_timeout():
    rig = Rig(cost_rate=TOKENS | {"input": "4000/1h"}, ack_timeout="5s", retry_backoff="1m")
    submit(rig, 2, cost={"input": 1000, "output": 1})
    rig.restart()
    for _ in range(2):
        answer(rig, "j0", "failed", attempt=1, cost={"input": 10})
    rig.wait("10s")
    answer(rig, "j1", attempt=1, cost={"input": 20, "cached": 5})
    rig.restart()
    assert used(rig)["cost_rate input 4000/1h"] == 30


def test_an_answer_may_come_before_the_brokers_confirmation():
    rig = Rig(cost_rate="100/1m", ack_timeout="1m", count_from="answer")
    rig.confirming = False
    rig.post({"id": "a", "deadline_in": "1m", "cost": 80})
    rig.wait("5ms")
    rig.post({"id": "a", "status": "done", "cost": 7}, channel="acks")
    rig.wait("5ms")
    rig.confirming = True
    assert used(rig) == {"cost_rate 100/1m": 7}


def test_input_and_output_both_hold_and_both_are_used():
    rig = Rig(cost_rate=TOKENS)
    costs = [{"input": 1900, "output": 10}, {"input": 100, "output": 390}] * 6
    rig.send(*({"deadline_in": "1h", "cost": cost} for cost in costs))
    assert used(rig) == {"cost_rate input 4000/1s": 4000, "cost_rate output 800/1s": 800}
    rig.wait("5s")
    assert [round(each) for each in rig.left_at] == [0] * 4 + [1] * 4 + [2] * 4
    assert [each["cost"] for each in rig.dispatches] == costs


def test_a_witness_names_the_cost_that_does_not_fit():
    rig = Rig(cost_rate=TOKENS, overload="reject")
    rig.one("control", op="pause")
    results = submit(rig, 3, cost={"input": 1, "output": 400}, deadline_in="500ms")
    witness = results[2]["witness"]
    assert (witness["limit"], witness["cost"]) == ("cost_rate output 800/1s", 1200)


@pytest.mark.parametrize(
    ("cost", "cause"),
    [
        ({"inptu": 5, "output": 5}, "has no input"),
        ({"input": 5, "output": 801}, "801 is more than cost_rate output 800/1s"),
        (801, "801 is more than cost_rate output 800/1s"),
        ({"input": 0, "output": 0}, "must not be 0"),
        ({"input": 1.5, "output": 1}, "input must be a whole number"),
        ({"in put": 1}, "a name must be"),
        ({}, "1 to 8 names"),
        ("5", "whole number from 1"),
        (True, "whole number from 1"),
    ],
)
def test_a_bad_cost_is_refused_with_its_cause(cost, cause):
    result = Rig(cost_rate=TOKENS).one(deadline_in="1m", cost=cost)
    assert result["reason"] == "invalid" and cause in result["detail"]


def test_named_costs_survive_amend_recur_retry_and_the_merging_of_old_rows(monkeypatch):
    monkeypatch.setattr(sent_log, "_MOST_ROWS", 20)
    monkeypatch.setattr(sent_log, "_KEPT_LONGER", 2)
    rig = Rig(cost_rate={"input": "9000/1h", "output": "9000/1h"})
    rig.one(id="late", deadline_in=0, cost={"input": 7, "output": 0})
    rig.one(id="a", release_in="1s", deadline_in="1m", cost=1)
    rig.one(op="amend", id="a", cost={"input": 0, "output": 9})
    rig.one(op="recur", id="r", period="1s", cost={"input": 2, "output": 1})
    rig.restart()
    rig.one(op="retry", id="late", deadline_in="1s")
    rig.wait("100.1s")
    rig.restart()
    assert list(used(rig).values()) == [207, 109]


def test_a_calendar_minute_starts_afresh_as_it_turns():
    rig = Rig(rate="5/calendar minute", start="2030-01-07T12:00:58Z")
    submit(rig, 10, deadline_in="10s")
    assert rig.status()["waiting_for"]["until"] == "2030-01-07T12:01:00.000Z"
    rig.restart()
    rig.wait("1m")
    assert [round(each, 1) for each in rig.left_at] == [0] * 5 + [2] * 5 and rig.alarms() == []


def test_a_job_that_is_confirmed_in_the_next_period_counts_there_too():
    rig = Rig(rate="2/calendar minute", start="2030-01-07T12:00:59.9Z")
    rig.confirming = False
    rig.post({"id": "early", "deadline_in": "1h"})
    rig.post(*({"release_in": "100ms", "deadline_in": "1h"} for _ in range(3)))
    rig.wait("150ms")
    rig.confirming = True
    rig.wait("2m")
    assert [round(each) for each in rig.left_at] == [0, 0, 60, 60]
    assert rig.status()["counts"]["lost_slots"] <= 1


def test_a_calendar_follows_a_step_of_the_clock():
    rig = Rig(rate="1/calendar hour")
    rig.step_clock(1800)
    submit(rig, 2, deadline_in="2h")
    rig.wait("1h")
    assert [round(each) for each in rig.left_at] == [0, 1800]


@pytest.mark.parametrize(
    ("unit", "timezone", "since", "hours"),
    [
        ("day", "America/Los_Angeles", "2030-03-09T00:00-08:00", [24, 23, 24]),
        ("day", "Europe/Berlin", "2030-10-26T00:00+02:00", [24, 25, 24]),
        ("day", "America/Santiago", "2030-09-07T00:00-04:00", [24, 23, 24]),
        ("hour", "Europe/Berlin", "2030-10-27T01:00+02:00", [1, 1, 1, 1]),
        ("hour", "Asia/Kathmandu", "2030-01-01T00:00+05:45", [1, 1]),
        ("hour", "Australia/Lord_Howe", "2030-10-06T00:00+10:30", [1, 1.5, 1]),
        ("week", "Europe/Berlin", "2030-03-18T00:00+01:00", [168, 167, 168]),
        ("month", "UTC", "2031-12-01T00:00+00:00", [744, 744, 696, 744, 720]),
    ],
)
def test_periods_follow_daylight_saving_and_the_lengths_of_months(unit, timezone, since, hours):
    periods = CalendarPeriods(unit, timezone, SECOND_NS)
    starts = [int(datetime.fromisoformat(since).timestamp())]
    assert periods.end(starts[0] - 1) == starts[0]
    for _ in hours:
        starts.append(periods.end(starts[-1]))
    assert [(end - start) / 3600 for start, end in pairwise(starts)] == hours
    assert [periods.number(each) - periods.number(starts[0]) for each in starts] == list(
        range(len(starts))
    )


def test_a_monthly_quota_proves_misses_and_hints_at_a_deadline_ages_ahead():
    rig = Rig(rate="2/calendar month", timezone="Asia/Tokyo", overload="reject")
    results = submit(rig, 5, deadline_in="30d")
    assert [each["status"] for each in results] == ["accepted"] * 4 + ["rejected"]
    assert results[4]["witness"]["limit"] == "rate 2/calendar month"
    assert results[4]["earliest_deadline"] >= "2030-02-28T15:00:00.001Z"


PLANS = {"group_rate": "2/1s", "groups": {"paid-*": {"rate": "20/1s"}, "p*": {"rate": []}}}


def test_each_group_has_the_rate_of_the_first_pattern_that_matches():
    rig = Rig(**PLANS)
    groups = ["free", "paid-1", "paid-2", "press", "[p]"]
    for group in groups:
        submit(rig, 50, group, group=group)
    rig.wait("500ms")
    sent = [sum(each["group"] == group for each in rig.dispatches) for group in groups]
    assert sent == [2, 20, 20, 50, 2]
    assert used(rig) == {"groups.paid-*.rate 20/1s": 20, "group_rate 2/1s": 2}


@pytest.mark.parametrize("lane", [{}, {"slot": "10ms"}, {"rate": "100/1s"}])
def test_one_host_takes_one_call_at_a_time_and_another_four(lane):
    rig = PoolRig(group_max_unacked=4, groups={"weak": {"max_unacked": 1}}, lease="1m", **lane)
    rig.ready("w", 20)
    for host in ("weak", "strong"):
        submit(rig, 9, host, group=host)
    rig.wait("1s")
    rig.restart()
    rig.wait("1s")
    assert rig.got("w") == ["weak0", "strong0", "strong1", "strong2", "strong3"]
    assert rig.status()["waiting_for"] == {"reason": "group_max_unacked"}
    rig.answer("weak0", "failed")
    rig.answer("strong2")
    rig.wait("1s")
    assert rig.got("w")[5:] == ["weak0", "strong4"] and not rig.engine.context.stalled


def test_configure_changes_each_setting_and_a_restart_keeps_it(caplog):
    rig = Rig(rate="100/1s", ack_timeout="1h")
    submit(rig, 1, "before", group="x")
    changes = {"count_from": "answer", "group_max_unacked": 1, "timezone": "Asia/Tokyo", **PLANS}
    changes |= {"cost_rate": TOKENS, "prefer": "turns", "rate": "3/calendar minute"}
    assert rig.one("control", op="configure", **changes)["status"] == "ok"
    rig.restart()
    submit(rig, 2, group="x")
    submit(rig, 3, "other")
    rig.wait("2m")
    assert [job for job, _ in rig.ran] == ["before0", "other0", "other1", "other2"]
    assert "lane.overridden lane=a setting=count_from" in caplog.text
    rig.one("control", op="configure", group_max_unacked=0, count_from="dispatch")
    answer(rig, "other0")
    rig.wait("3m")
    assert [job for job, _ in rig.ran][4:] == ["j0", "j1"]


def test_an_override_that_the_file_now_rules_out_is_dropped_aloud(caplog):
    rig = Rig(rate="1/1s", ack_timeout="1h")
    rig.one("control", op="configure", count_from="answer")
    rig.restart(overload="reject")
    assert "lane.overrides_dropped" in caplog.text
    assert (
        "cannot keep its promise"
        in rig.one("control", op="configure", count_from="answer")["detail"]
    )


ANSWERS = {"ack_timeout": 5}


@pytest.mark.parametrize(
    ("lane", "cause"),
    [
        ({"rate": "0.5/s"}, r'rate: its amount must be a whole number.*"1/2s"'),
        ({"rate": "1.5/10", "clock": "manual"}, r'"3/20"'),
        ({"rate": "1000/month"}, r'months and years differ.*"1000/calendar month"'),
        ({"rate": "1,000/1h"}, "plain digits"),
        ({"rate": "5/calendar year"}, r'minute, hour, day, week or month.*"5/calendar day"'),
        ({"rate": "5/calendar day", "clock": "stream"}, "needs real time"),
        ({"timezone": "Mars"}, "Europe/Berlin"),
        ({"cost_rate": {"in put": "5/1s"}}, "a cost's name"),
        ({"cost_rate": {"input": 5}}, '"30/1s"'),
        ({"groups": {"a*": {"rate": "x"}}}, r"groups.a\*.rate: must be an amount"),
        ({"groups": {"": {}}}, '"paid-\\*"'),
        ({"prefer": "cheapest"}, r'\["priority", "turns"\]'),
        ({"count_from": "answer"}, "count_from.*needs ack_timeout or pool"),
        ({"group_max_unacked": 1}, "group_max_unacked: needs ack_timeout or pool"),
        ({"count_from": "answer", "overload": "reject", **ANSWERS}, '"reject".*count_from'),
        ({"groups": {"a": {"max_unacked": 1}}, "overload": "reject", **ANSWERS}, "max_unacked in"),
    ],
)
def test_a_bad_setting_is_refused_with_its_cause_and_an_example(lane, cause):
    with pytest.raises(ValidationError, match=cause):
        LaneSettings(**lane)


@pytest.mark.parametrize("seed", range(12))
def test_no_delay_or_crash_lets_the_receiver_see_a_breach(seed):
    """The worker calls at some time between a dispatch and its answer."""
    chance = random.Random(seed)
    limits = {"rate": ["5/1s", "60/calendar minute"], "cost_rate": {"output": "300/2s"}}
    limits |= {"group_rate": "3/1s", "count_from": "answer", "prefer": "turns"}
    rig = PoolRig(lease="1m", **limits)
    rig.ready("w", 8)
    for group in "abc":
        submit(rig, 30, group, group=group, cost={"output": 90})
    calls, working, seen = [], [], set()
    for step in range(5000):
        rig.wait("20ms")
        now = (rig.now_ns - rig.start_ns) / SECOND_NS
        for job in rig.heard("w"):
            if job["seq"] not in seen:
                seen.add(job["seq"])
                call_at, cost = now + chance.random(), chance.randint(0, 90)
                calls.append((call_at, job["group"], cost))
                working.append((call_at + chance.random() / 10, job["id"], job["attempt"], cost))
        for done in [each for each in working if each[0] <= now]:
            working.remove(done)
            ack = {"id": done[1], "attempt": done[2], "cost": {"output": done[3]}}
            rig.post({**ack, "status": "done"}, channel="acks")
        rig.wait("1ms")
        if chance.random() < 0.01:
            rig.committing = chance.random() < 0.5
            rig.wait(0 if rig.committing else "30ms")
            rig.restart()
        if not step % 50:
            rig.ready("w", 8, holding=[each[1] for each in working])
    assert rig.status()["counts"]["done"] == 90
    for at, group, _ in calls:
        second = [each for each in calls if at <= each[0] < at + 1]
        assert len(second) <= 5 and sum(each[1] == group for each in second) <= 3
        assert sum(each[2] for each in calls if at <= each[0] < at + 2) <= 300
        assert sum(each[0] // 60 == at // 60 for each in calls) <= 60
