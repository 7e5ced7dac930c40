"""Forwarding, worker acks, and changing jobs."""

import pytest

from tests.support.rig import Rig


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"payload": {"state": "ON"}}, b'{"state":"ON"}'),
        ({"payload": "ON"}, b"ON"),
        ({"payload": "ON", "encoding": "json"}, b'"ON"'),
        ({"payload": "AP8=", "encoding": "base64"}, b"\x00\xff"),
        ({"payload": "", "encoding": "text"}, b""),
    ],
)
def test_the_bare_payload_is_forwarded_also_after_a_crash(fields, expected):
    rig = Rig(clock="manual", forward_allow=["lamps/+/set"])
    rig.one(deadline=5, forward_to="lamps/hall/set", **fields)
    rig.restart()
    rig.confirming = False
    rig.advance(1)
    rig.restart()
    assert rig.sent["lamps/hall/set"] == [expected, expected]


@pytest.mark.parametrize(
    "topic",
    ["", "a/+", "a/#", "a/*", "a/>", "$SYS/x", "streamsched", "streamsched/a/jobs", "a\0", "a b"],
)
def test_some_topics_are_never_forwarded_to(topic):
    result = Rig(forward_allow=["#"]).one(deadline_in=5, forward_to=topic)
    assert result["reason"] == "invalid" and result["detail"].startswith("forward_to:")


def test_forwarding_is_off_until_allowed():
    assert "forward_allow" in Rig().one(deadline_in=5, forward_to="a")["detail"]
    rig = Rig(forward_allow=["a/+"], forward_spaces=True)
    assert rig.one(deadline_in=5, forward_to="a/b/c")["status"] == "rejected"
    assert rig.one(deadline_in=5, forward_to="a/b c")["status"] == "accepted"
    assert (
        "base64"
        in rig.one(deadline_in=5, forward_to="a/b", payload="?", encoding="base64")["detail"]
    )


def test_each_machine_can_have_its_own_topic_and_seq():
    rig = Rig(clock="manual", machines=2, dispatch_per_machine=True)
    rig.send(*({"id": name, "deadline": 5} for name in "abc"), {"op": "advance", "to": 5})
    assert [(each["id"], each["seq"]) for each in rig.sent["a/dispatch/0"]] == [("a", 1), ("c", 2)]
    assert [(each["id"], each["seq"]) for each in rig.sent["a/dispatch/1"]] == [("b", 1)]


def test_failure_and_silence_bring_a_job_back_until_its_attempts_are_spent():
    rig = Rig(clock="manual", ack_timeout=2)
    rig.one(id="a", deadline=99)
    rig.advance(1)
    rig.one("acks", id="a", status="failed", attempt=1)
    rig.advance(2)
    assert rig.one("acks", id="a", status="failed", attempt=1)["state"] == "awaiting_ack"
    rig.restart()
    rig.advance(50)
    assert rig.ran == [("a", 0), ("a", 1), ("a", 4)]
    (alarm,) = rig.alarms()
    assert (alarm["type"], alarm["reason"], alarm["attempt"]) == ("failed", "max_attempts", 3)
    assert rig.one("acks", id="a", status="done")["state"] == "failed"


def test_a_late_done_saves_the_retry_and_an_early_one_is_ignored():
    rig = Rig(clock="manual", ack_timeout=1)
    rig.one(id="a", deadline=99)
    assert rig.one("acks", id="a", status="done")["state"] == "pending"
    rig.advance(2)
    assert rig.one("acks", id="a", status="done")["state"] == "done"
    assert rig.one("acks", id="a", status="failed")["state"] == "done"
    rig.advance(9)
    assert rig.ran == [("a", 0)]


def test_a_retry_needs_time_and_on_a_reject_lane_room():
    rig = Rig(clock="manual", ack_timeout=9, overload="reject")
    rig.send({"id": "a", "deadline": 1}, {"id": "b", "deadline": 3}, {"id": "c", "deadline": 3})
    rig.advance(2)
    rig.send(*({"id": name, "status": "failed"} for name in "ab"), channel="acks")
    assert [(each["id"], each["reason"]) for each in rig.alarms()] == [
        ("a", "deadline"),
        ("b", "infeasible"),
    ]


def test_downtime_is_not_held_against_a_worker():
    rig = Rig(ack_timeout="1s")
    rig.one(id="a", deadline_in="1h")
    rig.wait("200ms")
    rig.restart(down_for="1m")
    rig.reconnect(away_for="1m")
    rig.wait("900ms")
    assert len(rig.ran) == 1
    rig.wait("200ms")
    assert len(rig.ran) == 2


def test_an_amendment_keeps_its_place_and_a_refused_one_changes_nothing():
    rig = Rig(clock="manual", overload="reject")
    rig.send({"id": "a", "deadline": 9, "payload": 1}, {"id": "b", "deadline": 2})
    rig.one(id="c", deadline=1)
    assert rig.one(op="amend", id="a", deadline=2, payload=2)["reason"] == "infeasible"
    assert rig.one(op="amend", id="a", deadline="x")["reason"] == "invalid"
    assert rig.one(op="amend", id="b", deadline=9, payload=[3])["status"] == "ok"
    rig.restart()
    rig.advance(9)
    assert [(each["id"], each["payload"]) for each in rig.dispatches] == [
        ("c", None),
        ("a", 1),
        ("b", [3]),
    ]
    assert rig.one(op="amend", id="a", deadline=20)["state"] == "dispatched"


def test_the_newest_job_with_a_key_wins():
    rig = Rig(clock="manual", overload="reject")
    rig.one(id="dim", key="hall", deadline=1)
    rig.restart()
    assert rig.one(id="bright", key="hall", deadline=1)["replaced"] == "dim"
    assert rig.one(id="never", key="hall", deadline=0)["status"] == "rejected"
    assert rig.one(id="dim", key="hall", deadline=1)["state"] == "replaced"
    rig.advance(9)
    assert rig.ran == [("bright", 0)]
    assert rig.one(id="bright", key="hall", deadline=1)["replaced"] == "dim"


def test_an_older_job_does_not_come_back_over_a_newer_one():
    rig = Rig(clock="manual", ack_timeout=5)
    rig.send({"id": "old", "key": "k", "deadline": 99}, {"op": "advance", "to": 1})
    rig.send({"id": "new", "key": "k", "deadline": 99}, {"op": "advance", "to": 2})
    rig.one("acks", id="new", status="done")
    rig.restart()
    rig.advance(50)
    assert rig.ran == [("old", 0), ("new", 1)]
    assert rig.alarms()[0]["reason"] == "superseded"


def test_an_arrival_that_is_shed_leaves_the_holder_of_its_key_alone():
    rig = Rig(clock="manual", ack_timeout=2, overload="shed")
    rig.send({"id": "old", "key": "k", "deadline": 99}, {"op": "advance", "to": 1})
    rig.one(id="hopeless", key="k", deadline=1)
    rig.advance(3)
    assert rig.one(id="new", key="k", deadline=99)["replaced"] == "old"


def test_a_topic_taken_off_the_allow_list_gets_nothing_more():
    rig = Rig(clock="manual", forward_allow=["lamp"])
    rig.send({"id": "a", "deadline": 9, "forward_to": "lamp"}, {"id": "b", "deadline": 9})
    rig.restart(forward_allow=[])
    rig.advance(9)
    assert (rig.ran, rig.alarmed) == ([("b", 0)], [("failed", "a")])
