"""Slow workers, ordered groups, backoff and holds, on slot lanes and rate lanes."""

import pytest

from tests.support.rig import Rig

both_kinds = pytest.mark.parametrize("kind", [{}, {"rate": "1000/1s"}], ids=["slots", "rate"])


def answer(rig, name, status="done", **more):
    return rig.one("acks", id=name, status=status, **more)


def names(rig):
    return [name for name, _ in rig.ran]


@both_kinds
def test_a_device_that_takes_one_write_at_a_time(kind):
    rig = Rig(ack_timeout="1s", max_unacked=1, **kind)
    rig.send(*({"id": f"w{n}", "deadline_in": "1m"} for n in range(20)))
    for number in range(20):
        rig.wait("500ms")
        assert names(rig) == [f"w{n}" for n in range(number + 1)]
        if number == 3:
            assert rig.sent["a/status"][-1]["waiting_for"] == {"reason": "max_unacked"}
            rig.restart()
        answer(rig, f"w{number}")
    counts = rig.status()["counts"]
    assert (counts["done"], counts["lost_slots"], rig.alarms()) == (20, 0, [])


def test_a_miss_behind_a_slow_worker_is_warned_of_and_comes_on_time():
    rig = Rig(clock="manual", ack_timeout=50, max_unacked=1, machines=2)
    rig.send({"id": "a", "deadline": 3}, {"id": "b", "deadline": 3}, {"op": "advance", "to": 20})
    assert [(each["type"], each.get("cause"), each["slot"]) for each in rig.alarms()] == [
        ("overload", "max_unacked", 3),
        ("missed", None, 3),
    ]


@both_kinds
def test_an_urgent_job_lends_its_deadline_to_those_ahead_of_it(kind):
    rig = Rig(ordered=True, **kind)
    rig.send(
        *({"deadline_in": "20s"} for _ in range(100)),
        {"id": "OPEN", "group": "door", "deadline_in": "30s"},
        {"id": "CLOSE", "group": "door", "deadline_in": "5s"},
    )
    rig.wait("300ms")
    assert names(rig)[:2] == ["OPEN", "CLOSE"]


@pytest.mark.parametrize("upset", [None, "restart", "configure"])
@pytest.mark.parametrize("ending", ["done", "cancel", "max_attempts"])
def test_a_retry_stays_at_the_head_and_any_ending_frees_the_next(ending, upset):
    rig = Rig(ordered=True, ack_timeout="1m", retry_backoff="2s", max_attempts=2)
    rig.send(*({"id": name, "group": "g", "deadline_in": "1h"} for name in "ab"))
    rig.wait("1s")
    answer(rig, "a", "failed")
    for _ in range(2):
        if upset == "restart":
            rig.restart()
        elif upset:
            rig.one("control", op="configure", slot=f"{50 + len(rig.ran)}ms")
        rig.wait("3s")
    assert names(rig) == ["a", "a"]
    if ending == "cancel":
        rig.one(op="cancel", id="a")
    else:
        answer(rig, "a", "done" if ending == "done" else "failed")
    rig.wait("1s")
    assert names(rig) == ["a", "a", "b"]


def test_backoff_grows_and_retry_in_beats_it():
    rig = Rig(clock="manual", ack_timeout=1, retry_backoff=[2, 5], max_attempts=5)
    rig.send({"id": "a", "deadline": 99}, {"op": "advance", "to": 19})
    answer(rig, "a", "failed", attempt=9, retry_in=50)
    rig.advance(19)
    assert rig.ran == [("a", 0), ("a", 4), ("a", 11), ("a", 18)]
    answer(rig, "a", "failed", retry_in=1)
    rig.restart()
    rig.advance(21)
    assert rig.ran[-1] == ("a", 20)


def test_a_retry_that_could_only_come_too_late_fails_at_once():
    rig = Rig(ack_timeout="1s")
    rig.one(id="a", deadline_in="10s")
    rig.wait("200ms")
    assert answer(rig, "a", "failed", retry_in="30s")["state"] == "failed"
    assert rig.alarms()[0]["reason"] == "deadline"


@both_kinds
@pytest.mark.parametrize("hold", ["lane", "group"])
def test_retry_after_holds_and_spends_no_attempt(kind, hold):
    rig = Rig(ack_timeout="1h", max_attempts=1, **kind)
    rig.one(id="a", group="g", deadline_in="2h")
    rig.wait("1s")
    answer(rig, "a", "failed", retry_in="30s", hold=hold)
    rig.send(*({"id": name, "group": name, "deadline_in": "3h"} for name in "gh"))
    rig.wait("10s")
    rig.restart()
    rig.wait("19900ms")
    assert names(rig) == (["a"] if hold == "lane" else ["a", "h"])
    rig.wait("1s")
    assert sorted(names(rig)) == ["a", "a", "g", "h"] and rig.alarms() == []


@pytest.mark.parametrize("hold", ["lane", "group"])
def test_the_later_of_two_holds_stands_and_is_foreseen(hold):
    rig = Rig(clock="manual", ack_timeout=99, machines=2)
    rig.send(*({"id": name, "group": "g", "deadline": 50} for name in "ab"))
    rig.send({"id": "c", "group": "g", "release": 2, "deadline": 15}, {"op": "advance", "to": 1})
    answer(rig, "a", "failed", retry_in=20, hold=hold)
    answer(rig, "b", "failed", retry_in=5, hold=hold)
    assert [(each["cause"], each["misses"]) for each in rig.alarms()] == [("held", 1)]
    rig.advance(30)
    assert rig.ran[2:] == [("a", 21), ("b", 21)]


def test_a_hold_and_a_pause_do_not_end_each_other():
    rig = Rig(ack_timeout="1h")
    rig.one(id="a", deadline_in="2h")
    rig.wait("1s")
    rig.one("control", op="pause")
    answer(rig, "a", "done", retry_in="5s", hold="lane")
    rig.one(id="b", deadline_in="2h")
    rig.wait("10s")
    answer(rig, "a", "done", retry_in="1h", hold="lane")
    rig.one("control", op="resume")
    rig.wait("10s")
    assert names(rig) == ["a"] and rig.status()["waiting_for"]["reason"] == "held"
    rig.one("control", op="resume", holds=True)
    rig.wait("1s")
    assert names(rig) == ["a", "b"]


def test_a_short_hold_on_a_long_backlog_holds_without_planning_again():
    rig = Rig(slot="10ms", ack_timeout="1h")
    rig.send(*({"id": f"j{n}", "deadline_in": "1h"} for n in range(3000)))
    rig.wait("10ms")
    schedule = rig.engine.lanes.open["a"]._parts.backlog.schedule
    answer(rig, "j0", "failed", retry_in="100ms", hold="lane")
    rig.wait("110ms")
    assert rig.ran == [("j0", 1), ("j0", 11), ("j1", 12)]
    assert rig.engine.lanes.open["a"]._parts.backlog.schedule is schedule


def test_a_hold_needs_a_length():
    assert "retry_in" in answer(Rig(ack_timeout=1), "a", "failed", hold="lane")["detail"]


def test_workers_share_a_light_load_and_a_retry_goes_to_another():
    rig = Rig(machines=4, ack_timeout="1s")
    for number in range(12):
        rig.one(id=f"j{number}", deadline_in="1m")
        for _ in range(3):
            rig.wait("600ms")
            if rig.dispatches[-1]["machine"] != 0:  # worker 0 is down
                answer(rig, f"j{number}")
    assert rig.status()["counts"]["done"] == 12
    assert {each["machine"] for each in rig.dispatches} == {0, 1, 2, 3}


def test_retries_change_machine_even_in_a_full_slot():
    rig = Rig(clock="manual", machines=2, ack_timeout=1, max_attempts=4)
    rig.send(*({"id": name, "deadline": 99} for name in "ab"), {"op": "advance", "to": 9})
    assert [each["machine"] for each in rig.dispatches if each["id"] == "a"] == [0, 1, 0, 1]
    assert len({(each["slot"], each["machine"]) for each in rig.dispatches}) == 8


@pytest.mark.parametrize("hold", ["lane", "group"])
def test_a_repeated_answer_does_not_start_its_hold_again(hold):
    rig = Rig(ack_timeout="1m")
    rig.one(id="a", group="g", deadline_in="1h")
    rig.wait("1s")
    for _ in range(2):
        answer(rig, "a", "failed", attempt=1, retry_in="30s", hold=hold)
        assert rig.status()["waiting_for"]["reason"] == "held"
        rig.wait("20s")
    assert rig.left_at == [0.1, 31]


@both_kinds
@pytest.mark.parametrize("hold", ["lane", "group"])
def test_a_step_forward_of_the_clock_does_not_cut_a_hold_short(kind, hold):
    rig = Rig(ack_timeout="1m", **kind)
    rig.one(id="a", group="g", deadline_in="1h")
    rig.wait("200ms")
    answer(rig, "a", "failed", retry_in="30s", hold=hold)
    rig.step_clock(60)
    rig.wait("40s")
    assert rig.left_at[1:] == [pytest.approx(30.2, abs=0.15)]


@both_kinds
def test_a_step_forward_of_the_clock_leaves_a_worker_its_time(kind):
    rig = Rig(ack_timeout="5s", **kind)
    rig.one(id="a", deadline_in="1h")
    rig.wait("200ms")
    rig.step_clock(60)
    rig.wait("4s")
    assert names(rig) == ["a"]
    rig.wait("2s")
    assert names(rig) == ["a", "a"]
