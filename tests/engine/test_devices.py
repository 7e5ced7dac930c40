"""Plain messages, keys that take turns, and commands that must not come late."""

import pytest
from pydantic import ValidationError

from streamsched.protocol.mqtt import Properties
from streamsched.settings.lanes import EngineSettings
from tests.support.rig import Rig

RULE = {"topic": "paced/+/set", "forward_to": "z/{1}/set", "deadline_in": "5s"}


def paced(rule=None, **lane):
    return Rig(intake=[RULE | (rule or {})], **lane)


@pytest.mark.parametrize(
    "body", [b"ON", b'{ "state":  "ON" }', b"", b"\xff\x00", "\ufeffé\0".encode(), b"1.10" * 999]
)
def test_any_bytes_reach_the_device_unchanged_also_after_a_crash(body):
    rig = paced(slot="1s")
    rig.plain("paced/hall/set", body)
    rig.restart()
    rig.wait("2s")
    assert rig.sent["z/hall/set"] == [body]
    assert rig.dispatches[0]["group"] == "paced/hall/set" and not rig.sent["a/receipts"]


def test_wildcards_fill_the_target_and_a_sender_cannot_steer_it():
    rig = paced({"topic": "in/+/#", "forward_to": "out/{2}/of-{1}"})
    for topic in ("in/a/b/c", "in/{2}/{1}", "in/a/b c", "in/a/>", "other"):
        rig.plain(topic, b"x")
    rig.wait("1s")
    assert [topic for topic in rig.how if topic.startswith("out")] == [
        "out/b/c/of-a",
        "out/{1}/of-{2}",
        "out/b c/of-a",
    ]
    assert [each["reason"] for each in rig.alarms()] == ["invalid"]


def test_latest_only_keeps_the_newest_of_each_topic():
    for latest_only, expected in [(True, [b"3"]), (False, [b"1", b"2", b"3"])]:
        rig = paced({"latest_only": latest_only})
        for body in (b"1", b"2", b"3"):
            rig.plain("paced/hall/set", body)
        rig.plain("paced/porch/set", b"9")
        rig.wait("1s")
        assert (rig.sent["z/hall/set"], rig.sent["z/porch/set"]) == (expected, [b"9"])


def test_a_refused_plain_message_raises_an_alarm_and_replaces_nothing():
    lane = {"intake": [RULE | {"latest_only": True}], "slot": "3s", "overload": "reject"}
    limits = {"max_message_bytes": 64, "max_pending_bytes": 100}
    rig = Rig(settings={"lanes": {"a": lane}, "limits": limits}, start="2030-01-07T12:00:01Z")
    for topic, body in [("a", b"1"), ("b", b"2"), ("a", b"3" * 65), ("a", b"4" * 64), ("a", b"5")]:
        rig.plain(f"paced/{topic}/set", body)
    rig.wait("9s")
    assert [(each["type"], each["reason"], each["payload"]) for each in rig.alarms()] == [
        ("failed", "infeasible", "2"),
        ("failed", "too_large", None),
        ("failed", "queue_full", "4" * 64),
    ]
    assert rig.sent["z/a/set"] == [b"5"]


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ([("a/+", "a/{1}")], r'intake\[0\] \("a/\+"\) could feed itself'),
        ([("paced/#", "{1}")], "could feed itself"),
        ([("a/+/set", "{1}/b/set")], "could feed itself"),
        ([("a/#", "b/{1}"), ("b/x/+", "c")], r'\("a/#"\) could feed lanes.l1.intake\[0\]'),
        ([("a/+", "x"), ("+/b", "y")], "own topics"),
        ([("a/+", "x"), ("a/#", "y")], "could both match"),
        ([("a", "streamsched/l0/jobs")], "own topics"),
        ([("a/+", "b/{2}")], r"no .* for \{2\}"),
        ([("a", "b/#")], "wildcard"),
    ],
)
def test_a_rule_that_cannot_work_is_refused_at_the_start(rules, message):
    lanes = {
        f"l{n}": {"intake": [{"topic": topic, "forward_to": to, "deadline_in": 5}]}
        for n, (topic, to) in enumerate(rules)
    }
    with pytest.raises(ValidationError, match=message):
        EngineSettings(lanes=lanes)


@pytest.mark.parametrize("clock", ["wall", "manual"])
def test_properties_pass_through_a_rule(clock):
    rig = paced({"deadline_in": 5, "qos": 0}, clock=clock)
    given = Properties(None, "text/plain", "replies/7", b"\xff\x00", (("a", "1"), ("a", "2")))
    rig.plain("paced/hall/set", b"ON", given)
    rig.restart()
    rig.confirming = False
    rig.wait("400ms") if clock == "wall" else (rig.advance(1), rig.restart())
    expiry_s = 5 if clock == "wall" else None
    assert rig.how["z/hall/set"] == (False, 0, given._replace(expiry_s=expiry_s))


@pytest.mark.parametrize(
    ("lane", "job", "expected"),
    [
        ({}, {}, (False, 1, Properties(expiry_s=2))),
        ({"forward_expiry": False}, {}, (False, 1, None)),
        ({"forward_qos0": True}, {"qos": 0}, (False, 0, Properties(expiry_s=2))),
        ({"forward_retain": True}, {"retain": True}, (True, 1, None)),
    ],
)
def test_a_forward_goes_as_the_job_asks_and_expires_at_its_deadline(lane, job, expected):
    rig = Rig(forward_allow=["lamp"], **lane)
    rig.one(deadline_in="2s", forward_to="lamp", **job)
    rig.wait("1s")
    assert rig.how["lamp"] == expected
    if job:
        refused = Rig(forward_allow=["lamp"]).one(deadline_in="2s", forward_to="lamp", **job)
        assert next(iter(lane)) in refused["detail"]


@pytest.mark.parametrize(
    "lane", [{}, {"rate": "1/1"}, {"overload": "reject"}, {"overload": "shed"}]
)
def test_keys_that_are_always_replaced_take_turns(lane):
    rig = Rig(clock="manual", **lane)
    for slot in range(10):
        rig.send(*({"key": key, "deadline_in": 3} for key in "ab"))
        if slot == 4:
            rig.restart()
        rig.advance(slot + 1)
    assert [each["key"] for each in rig.dispatches] == list("ab" * 5) and rig.alarms() == []


@pytest.mark.parametrize("lane", [{"slot": "100ms"}, {"rate": "1/100ms"}])
@pytest.mark.parametrize("lamps", [2, 7])
def test_lamps_on_one_slider_share_the_link(lane, lamps):
    rig = paced({"latest_only": True, "deadline_in": "500ms"}, **lane)
    for level in range(140):
        for lamp in range(lamps):
            rig.plain(f"paced/{lamp}/set", b"%d" % level)
        rig.wait(f"{50 - lamps}ms")
    shares = [len(rig.sent[f"z/{lamp}/set"]) for lamp in range(lamps)]
    assert sum(shares) >= 69 and max(shares) - min(shares) <= 1


def test_a_key_waits_for_a_job_that_would_otherwise_miss():
    rig = Rig(clock="manual")
    rig.send({"key": "k", "deadline": 1}, {"id": "new", "key": "k", "deadline": 9})
    rig.send({"id": "tight", "deadline": 1}, {"id": "loose", "deadline": 5})
    rig.advance(9)
    assert rig.ran == [("tight", 0), ("new", 1), ("loose", 2)] and rig.alarms() == []


def test_debouncing_still_waits_for_the_last_update():
    rig = Rig()
    for level in range(20):
        rig.one(key="k", release_in="300ms", deadline_in="1s", payload=level)
        rig.wait("100ms")
    rig.wait("1s")
    assert [each["payload"] for each in rig.dispatches] == [19] and rig.alarms() == []


def test_a_refused_keyed_job_that_is_repeated_does_not_replace_a_newer_one():
    rig = Rig(clock="manual", overload="reject")
    old, new = ({"id": name, "key": "k", "deadline_in": n} for name, n in [("old", 1), ("new", 5)])
    rig.send({"id": "other", "deadline": 1}, old, new, {"op": "cancel", "id": "other"})
    rig.restart()
    assert [each.get("reason") for each in rig.send(old, new)] == ["superseded", None]
    rig.advance(5)
    assert rig.one(**old)["reason"] == "superseded" and rig.ran == [("new", 0)]


def test_a_refused_keyed_job_may_try_again_while_it_is_the_newest():
    rig = Rig(clock="manual", overload="reject")
    assert rig.one(id="a", key="k", deadline=0)["status"] == "rejected"
    assert rig.one(id="a", key="k", deadline=1)["status"] == "accepted"


TOGGLE = {"deadline_in": "2s", "forward_to": "lamp/set", "payload": "TOGGLE"}
OUTAGES = {
    "crash": lambda rig: rig.restart(down_for="12s"),
    "stop": lambda rig: (rig.stop(), rig.restart(down_for="12s")),
    "two crashes": lambda rig: (rig.restart(down_for="12s"), rig.restart()),
    "broker": lambda rig: rig.reconnect(away_for="12s"),
}


@pytest.mark.parametrize("outage", OUTAGES)
@pytest.mark.parametrize("on_stale", ["mark", "miss"])
def test_a_job_that_may_have_waited_past_its_span(outage, on_stale):
    rig = Rig(forward_allow=["#"], on_stale=on_stale)
    rig.wait("1s")
    OUTAGES[outage](rig)
    results = rig.send(TOGGLE, {"deadline_in": "1m"}, {"deadline": "2030-01-07T12:00:14Z"})
    assert [each.get("maybe_stale") for each in results] == [True, None, None]
    rig.wait("1s")
    told = rig.dispatches + rig.alarms()
    (stale,) = (each["type"] for each in told if each.get("maybe_stale"))
    assert stale == {"mark": "dispatch", "miss": "missed"}[on_stale]
    assert len(rig.sent["lamp/set"]) == (on_stale == "mark")
    assert "maybe_stale" not in rig.one(**TOGGLE)


def test_a_long_backlog_is_stale_to_its_end():
    rig = paced()
    rig.restart(down_for="1m")
    for _ in range(20):
        for _ in range(10):
            rig.loop.receive("paced/hall/set", b"TOGGLE", None)
        rig.wait("100ms")
    assert len(rig.alarms("missed")) == 200 and rig.ran == []


def test_a_short_crash_after_a_long_rest_drops_no_plain_message():
    rig = paced()
    rig.wait("10m")
    rig.committing = False
    rig.restart(down_for="1s")
    rig.plain("paced/hall/set", b"ON")
    rig.wait("1s")
    assert rig.sent["z/hall/set"] == [b"ON"]


def test_a_process_that_was_held_up_counts_as_away():
    rig = paced()
    rig._host.longest_rest_ns = 10**9
    rig.now_ns += 12 * 10**9
    rig.plain("paced/hall/set", b"TOGGLE")
    assert rig.alarms("missed")[0]["maybe_stale"] is True


def test_a_producer_may_say_when_its_spans_began():
    rig = Rig(on_stale="miss")
    rig.restart(down_for="12s")
    fresh = rig.one(id="fresh", sent_at="2030-01-07T12:00:11Z", deadline_in="2s")
    rig.one(id="old", sent_at="2030-01-07T12:00:01Z", deadline_in="2s")
    rig.wait("1s")
    assert fresh["deadline"] == "2030-01-07T12:00:13.000Z"
    assert [name for name, _ in rig.ran] == ["fresh"] and rig.alarmed[-1] == ("missed", "old")
