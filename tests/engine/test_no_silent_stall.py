"""A lane sends all that its limits allow, or says why it does not."""

import logging
from collections import Counter
from random import Random

import pytest

from streamsched.engine.drivers.wall import WallDriver
from streamsched.engine.gates import sent_log
from streamsched.protocol.mqtt import Properties
from tests.support.rate_jobs import limits
from tests.support.rate_oracle import Sent, breaches
from tests.support.rig import Rig

CHAT = {"rate": "30/1s", "group_rate": "1/1s", "ordered": True}
TOKENS = {"rate": "500/61s", "cost_rate": "250000/61s"}


def with_limits(limits, **lane):
    return Rig(settings={"lanes": {"a": lane}, "limits": limits})


def parts(rig):
    return rig.engine.lanes.open["a"]._parts


def accepted(results):
    return sum(each["status"] == "accepted" for each in results)


@pytest.mark.parametrize("clock", ["wall", "manual"])
def test_a_quota_far_above_max_pending_is_used_whole_in_bounded_memory(clock, monkeypatch):
    monkeypatch.setattr(sent_log, "_MOST_ROWS", 300)
    monkeypatch.setattr(sent_log, "_KEPT_LONGER", 20)
    monkeypatch.setattr(sent_log, "_PRECISION", 10)
    rig = with_limits(
        {"max_pending": 100}, clock=clock, rate=f"3000/{'24h' if clock == 'wall' else 86400}"
    )
    for batch in range(1, 63):
        rig.send(*[{"deadline_in": 300_000}] * 50)
        rig.wait("1s") if clock == "wall" else rig.advance(batch)
        if batch == 40:
            rig.stop()
            rig.restart()
    assert len(rig.dispatches) == 3000 and len(parts(rig).gates.meter._sent) <= 400
    assert rig.status()["limits"][0]["used"] == 3000
    rig.wait("86500s") if clock == "wall" else rig.advance(86500)
    assert len(rig.dispatches) == 3100
    per_second = 1000 if clock == "wall" else 1
    sent = [Sent(each["slot"], 1, None) for each in rig.dispatches]
    assert not breaches(sent, limits("rate", f"3000/{86400 * per_second}"))


def test_a_new_group_past_max_groups_is_refused_until_an_old_one_is_free():
    rig = with_limits({"max_groups": 3}, group_rate="1/5s")
    results = [rig.one(deadline_in="1h", group=name) for name in "abcd"]
    assert accepted(results) == 3 and "max_groups is 3" in results[3]["detail"]
    rig.wait("6s")
    assert rig.one(deadline_in="1h", group="d")["status"] == "accepted"


def test_a_long_slot_takes_all_that_the_rate_allows():
    rig = Rig(rate="1000/1s", slot="1s", overload="reject")
    assert accepted(rig.send(*[{"deadline_in": "4s"}] * 1500)) == 1500
    rig.wait("5s")
    assert len(rig.dispatches) == 1500 and rig.alarms() == []


@pytest.mark.parametrize("killed_after", ["900ms", "1000ms", "1001ms"])
@pytest.mark.parametrize(
    ("lane", "jobs"),
    [
        ({"group_rate": "1/24h"}, [{"group": f"g{n}"} for n in range(500)]),
        ({"cost_rate": "36000/1h"}, [{"cost": 185}] * 190),
        ({"rate": "200/1h"}, [{}] * 200),
    ],
)
def test_a_crash_costs_at_most_a_tenth_of_a_lasting_limit(lane, jobs, killed_after):
    rig = Rig(**lane)
    rig.post(*({"release_in": "1s", "deadline_in": "10m", **job} for job in jobs))
    rig.room = 0 if killed_after != "900ms" else rig.room  # permitted in their slot, and not sent
    rig.wait(killed_after)
    rig.room, rig.committing = 1000, False
    rig.restart()
    rig.wait("1m")
    assert len(rig.dispatches) >= 0.9 * len(jobs)


def test_a_lasting_limit_lets_its_whole_amount_go_at_once():
    rig = Rig(rate="9/1h", cost_rate="100/1h")
    rig.send(*[{"deadline_in": "1s", "cost": 11}] * 9)
    rig.wait("5ms")
    assert len(rig.dispatches) == 9


@pytest.mark.parametrize("lane", [{"rate": "100/1s"}, {"rate": "100/1s", "group_rate": "50/1s"}])
def test_a_hold_on_a_large_group_touches_none_of_its_jobs(lane):
    rig = Rig(ack_timeout="1h", **lane)
    rig.send(*({"id": f"big{n}", "deadline_in": "1h", "group": "big"} for n in range(3000)))
    rig.wait("10ms")
    stored, sent = rig.store.bytes, len(rig.dispatches)
    rig.one("acks", id="big0", status="failed", retry_in="3s", hold="group")
    assert rig.store.bytes - stored < 30_000  # a few permits, where all rows would take 300,000
    rig.wait("2s")
    assert rig.status()["waiting_for"]["reason"] == "held"
    rig.one(id="other", deadline_in="100ms", group="small")
    rig.wait("500ms")
    assert [each["id"] for each in rig.dispatches[sent:]] == ["other"]
    rig.wait("300ms")
    assert len(rig.dispatches) > sent + 40 and rig.alarms() == []


def test_a_group_hold_for_a_job_that_timed_out_is_applied_or_said_not_to_be():
    rig = Rig(rate="100/1s", ack_timeout="100ms", max_attempts=1)
    rig.send({"id": "a", "deadline_in": "1h", "group": "g"}, {"id": "b", "deadline_in": "1h"})
    rig.wait("1s")
    wish = {"status": "failed", "retry_in": "1m", "hold": "group"}
    assert "held" not in rig.one("acks", id="a", **wish)
    assert rig.one("acks", id="b", receipt=False, **wish)["held"] is False
    rig.one(id="next", deadline_in="1h", group="g")
    rig.wait("59s")
    assert len(rig.dispatches) == 2


@pytest.mark.parametrize("restart", [False, True])
def test_a_key_that_is_updated_all_the_time_gets_its_turns_in_order(restart):
    rig = Rig(rate="1/200ms", ordered=True)
    for tick in range(100):
        for key in ["fast"] + ["slow"] * (tick % 3 == 0) + ["slower"] * (tick % 4 == 1):
            job = {"key": key, "group": "g", "deadline_in": "5s", "payload": len(rig.acknowledged)}
            rig.one(**job)
        rig.wait("100ms")
        if restart and tick % 20 == 0:
            rig.stop()
            rig.restart()
    turns = Counter(each["key"] for each in rig.dispatches)
    assert min(turns[key] for key in ("fast", "slow", "slower")) >= 8
    payloads = [each["payload"] for each in rig.dispatches]
    assert payloads == sorted(payloads) and rig.alarms() == []
    for key in turns:
        rig.one(op="cancel", key=key)
    assert rig.status()["pending"] == 0


def test_a_job_that_kept_its_place_ends_with_an_alarm_if_its_key_moves_to_another_group():
    rig = Rig(rate="1/1s", ordered=True)
    job = {"group": "g", "deadline_in": "1h"}
    rig.one(id="first", **job)
    rig.one(id="k1", key="k", **job)
    rig.one(id="overtakes", **job)
    rig.one(id="k2", key="k", **job)
    rig.one(id="last", **job)
    rig.wait("1100ms")
    assert "replaced" not in rig.one(id="k3", key="k", **job)
    assert rig.one(id="k4", key="k", group="other", deadline_in="1h")["replaced"] == "k3"
    rig.wait("5s")
    assert [(each["id"], each["reason"]) for each in rig.alarms()] == [("k2", "superseded")]
    assert [each["id"] for each in rig.dispatches] == ["first", "overtakes", "last", "k4"]


@pytest.mark.parametrize(
    ("chats", "a_second", "spans"), [(100, 60, (10, 10)), (35, 90, (5, 5)), (40, 60, (2, 10))]
)
def test_an_overloaded_shed_lane_loses_hardly_any_important_job(chats, a_second, spans):
    rig, random, important = Rig(overload="shed", **CHAT), Random(1), set()
    for tick in range(200):
        for number in range(a_second // 10):
            job = {"id": f"{tick}.{number}", "group": f"c{random.randrange(chats)}"}
            if random.random() < 0.1:
                important.add(job["id"])
                job["priority"] = 9
            rig.post({**job, "deadline_in": random.uniform(*spans)})
        rig.wait("100ms")
    rig.wait("20s")
    assert len(important - {each["id"] for each in rig.dispatches}) <= 0.03 * len(important)
    assert len(rig.dispatches) > 0.9 * 30 * 20


@pytest.mark.parametrize(
    ("lane", "jobs", "span", "fit"),
    [
        (TOKENS, [{"cost": 200_000}] + [{"cost": 1000}] * 999, "10m", 1000),
        (
            TOKENS,
            [{"cost": 1000}] * 500 + [{"cost": 200_000}] + [{"cost": 1000}] * 2500,
            "10m",
            2301,
        ),
        (CHAT, [{"group": f"c{n % 25}"} for n in range(1000)], "1m", 1000),
        (CHAT, [{"group": f"c{n // 40}"} for n in range(1000)], "1m", 1000),
        (CHAT, [{"group": f"c{n % 40}"} for n in range(2000)], "1m", 1800),
    ],
)
def test_a_reject_lane_takes_nearly_all_that_fits_and_misses_none(lane, jobs, span, fit):
    rig = Rig(overload="reject", **lane)
    taken = accepted(rig.send(*({"deadline_in": span, **job} for job in jobs)))
    rig.wait(span)
    assert taken >= 0.95 * fit and len(rig.dispatches) == taken and rig.alarms() == []


@pytest.mark.parametrize("cancel_head", [False, True])
def test_the_jobs_behind_a_head_that_must_miss_are_warned_of_at_once(cancel_head):
    rig = Rig(clock="manual", cost_rate="100/50", ordered=True)
    rig.send({"deadline": 1, "cost": 60}, {"op": "advance", "to": 1})
    rig.one(id="head", deadline=20, cost=90, group="g")
    rig.send(*({"deadline": deadline, "group": "g"} for deadline in (10, 20, 20, 30)))
    assert sum(each["misses"] for each in rig.alarms("overload")) == 4
    if cancel_head:
        rig.one(op="cancel", id="head")
    assert rig.status()["unavoidable_misses"] == (0 if cancel_head else 4)
    rig.advance(40)
    assert len(rig.alarms("missed")) == (0 if cancel_head else 4)
    assert sum(each["misses"] for each in rig.alarms("overload")) == 4


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize("meanwhile", [[], ["100000/1s"]])
def test_a_limit_that_is_put_back_counts_what_was_sent_without_it(meanwhile, restart):
    rig = Rig(rate="1500/1h")
    rig.one("control", op="configure", rate=meanwhile)
    if restart:
        rig.restart()
    for _ in range(7):
        rig.send(*[{"deadline_in": "1h"}] * 200)
        rig.wait("2s")
    rig.one("control", op="configure", rate="1500/1h")
    rig.send(*[{"deadline_in": "2h"}] * 200)
    rig.wait("1m")
    assert len(rig.dispatches) == 1500


def test_a_cost_rate_from_configure_shows_the_cost():
    rig = Rig()
    rig.one("control", op="configure", cost_rate="10/1s")
    rig.one(deadline_in="1s")
    rig.wait("1s")
    assert rig.dispatches[0]["cost"] == 1


def test_the_wait_at_the_broker_is_not_taken_off_an_expiry_twice():
    rig = Rig(intake=[{"topic": "in/+", "forward_to": "out/{1}", "deadline_in": "60s"}])
    rig.loop.disconnected()
    rig.now_ns += 8 * 10**9
    rig.loop.connected(rig)
    rig.plain("in/lamp", b"on", Properties(expiry_s=6))
    rig.wait("1s")
    assert rig.sent["out/lamp"] == [b"on"] and rig.alarms() == []


def turn_for(rig, seconds):
    """As the real host does, whether or not the loop asks."""
    for _ in range(2 * seconds):
        rig.wait("500ms")


@pytest.mark.parametrize("lane", [{}, {"rate": "10/1s"}])
@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("confirming", "the broker confirms nothing"),
        ("committing", "the journal is slow"),
        ("asleep", "the cause is not known"),
    ],
)
def test_a_lane_that_could_send_and_does_not_is_reported(lane, fault, cause, caplog, monkeypatch):
    rig = Rig(**lane)
    rig.send(*[{"deadline_in": "1h"}] * 200)
    turn_for(rig, 7)
    assert list(rig.engine.notices()) == []
    if fault == "asleep":
        monkeypatch.setattr(WallDriver, "next_tick_ns", lambda _: None)
    setattr(rig, fault, False)
    with caplog.at_level(logging.ERROR, "streamsched"):
        turn_for(rig, 9)
    assert caplog.messages == [f'lane.stalled lane=a cause="{cause}"']
    assert list(rig.engine.notices()) == [f"lane a has jobs that may go, but has stalled: {cause}"]
    assert rig.engine.lanes.open["a"].view().stalled
    monkeypatch.undo()
    setattr(rig, fault, True)
    rig.one(deadline_in="1h")
    turn_for(rig, 3)
    assert list(rig.engine.notices()) == []


@pytest.mark.parametrize(
    "lane",
    [{"slot": "20s"}, {"rate": "1/30s"}, {"pool": True}, {"max_unacked": 1, "ack_timeout": "1h"}],
)
def test_a_lane_that_a_gate_holds_back_has_not_stalled(lane):
    rig = Rig(**lane)
    rig.send(*[{"deadline_in": "1h"}] * 5)
    for _ in range(70):
        turn_for(rig, 1)
        assert not rig.engine.lanes.open["a"].view().stalled
