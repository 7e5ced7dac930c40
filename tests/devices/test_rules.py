"""The settings of an intake rule, and what a rule makes of topics and payloads."""

import random
from itertools import product

import pytest
from pydantic import ValidationError

from streamsched.protocol.topics import matches
from streamsched.settings.intake import IntakeRule, subscriptions
from streamsched.settings.lanes import EngineSettings
from streamsched.settings.wildcards import without_overlap

VALVES = {"topic": "paced/trv/+/+/command", "forward_to": "trv/{1}/{2}/command"}


def rule(**settings):
    return IntakeRule(**VALVES | settings)


def lane(*rules):
    return {"ack_timeout": "5s", "default_deadline_in": "5s", "intake": list(rules)}


def test_a_rule_fills_its_templates_from_the_topic():
    full = rule(group="{1}", reply_topic="trv/{1}/{2}/reply", online_topic="trv/{1}/availability")
    topic = "paced/trv/Living room/mode/command"
    assert full.group_of(topic) == "Living room"
    assert full.reply_topic_of(topic) == "trv/Living room/mode/reply"
    assert full.online_topic_of(topic) == "trv/Living room/availability"
    assert full.filters() == [VALVES["topic"], "trv/+/+/reply", "trv/+/availability"]
    bare = rule()
    assert (bare.group_of(topic), bare.reply_topic_of(topic)) == (topic, None)
    assert (bare.online_topic_of(topic), bare.filters()) == (None, [VALVES["topic"]])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"group": "{3}"}, r"group: topic has no .* for \{3\}"),
        ({"reply_topic": "trv/{1}/{2}/command"}, "would hear itself"),
        ({"reply_topic": "trv/+/reply"}, "reply_topic: must not hold a wildcard"),
        ({"reply_topic": "paced/trv/{1}/reply/command"}, "could feed itself"),
        ({"online_topic": "{1}/status"}, "own topics"),
        ({"reply_match": "ok"}, "reply_match: needs reply_topic"),
        ({"offline_match": 0}, "offline_match: needs online_topic"),
        ({"reply_topic": "r", "reply_match": {}}, "must not be empty"),
        ({"coalesce_by": "cmd", "coalesce": False}, "coalesce_by: needs coalesce"),
        ({"coalesce": True, "latest_only": True}, "choose one"),
    ],
)
def test_a_rule_that_cannot_work_is_refused(settings, message):
    with pytest.raises(ValidationError, match=message):
        EngineSettings(lanes={"a": lane(VALVES | settings)})


def test_rules_may_overlap_within_a_lane_and_share_one_subscription():
    first = {"topic": "paced/+/+/set", "forward_to": "z/{1}/{2}/set"}
    second = {"topic": "paced/+/set/+", "forward_to": "z/{1}/set/{2}"}
    settings = EngineSettings(lanes={"a": lane(first, second)})
    assert subscriptions(settings.lanes["a"].intake) == ["paced/+/+/+"]
    with pytest.raises(ValidationError, match="could both match"):
        EngineSettings(lanes={"a": lane(first), "b": lane(second)})


def test_a_shared_subscription_must_not_take_in_the_services_own_topics():
    rules = ({"topic": topic, "forward_to": "out"} for topic in ("x/+", "+/y"))
    with pytest.raises(ValidationError, match=r'the subscription "\+/\+"'):
        EngineSettings(prefix="a/b", lanes={"a": lane(*rules)})


def test_every_topic_that_was_matched_is_matched_exactly_once():
    chance = random.Random(1)
    every_topic = ["/".join(each) for n in range(1, 5) for each in product("abc", repeat=n)]
    for _ in range(150):
        filters = [
            "/".join(chance.choices("ab+", k=chance.randint(1, 3)) + chance.choice([[], [], ["#"]]))
            for _ in range(chance.randint(1, 4))
        ]
        apart = without_overlap(filters)
        for topic in every_topic:
            wanted = any(matches(each, topic) for each in filters)
            assert wanted <= sum(matches(each, topic) for each in apart) <= 1, (filters, topic)


@pytest.mark.parametrize(
    ("pattern", "payload", "expected"),
    [
        (None, b"anything", True),
        ("OK", b"OK\n", True),
        ("OK", b"BUSY", False),
        (["OK", "FAIL"], b"FAIL", True),
        (["1", "2"], b"2", True),
        ({"status": "ok"}, b'{"status": "ok", "more": 1}', True),
        ({"status": "ok"}, b'{"progress": 50}', False),
        ({"status": "ok"}, b"ok", False),
        ({"POWER": "*"}, b'{"POWER": "ON"}', True),
        ({"POWER": "*"}, b'{"Dimmer": 5}', False),
        ({"done": True}, b'{"done": 1}', False),
        ({"data": {"id": "{id}"}}, b'{"data": {"id": "hall"}}', True),
        ({"data.id": "{id}"}, b'{"data": {"id": "porch"}}', False),
        ({"data.id": "{other}"}, b'{"data": {"id": "hall"}}', False),
        ({"a": 1}, b"\xff" + b"[" * 9999, False),
    ],
    ids=lambda each: str(each)[:30],
)
def test_a_reply_is_told_by_its_content(pattern, payload, expected):
    assert (
        rule(reply_topic="r", reply_match=pattern).is_reply(payload, b'{"id":"hall"}') is expected
    )


@pytest.mark.parametrize(
    ("settings", "online", "offline", "neither"),
    [
        ({}, b'{"state":"online"}', b'{"state": "offline"}', b'{"state":"ON"}'),
        ({}, b"Online", b"Offline", b"\xff"),
        ({}, b"online", b"offline", b"[]"),
        ({}, b"1", b"0", b"2"),
        ({}, b"true", b"false", b"null"),
        ({"online_match": "ready"}, b"ready", b"lost", None),
        ({"offline_match": ["lost", "sleeping"]}, b"ready", b"sleeping", None),
        ({"online_match": {"up": 1}, "offline_match": {"up": 0}}, b'{"up":1}', b'{"up":0}', b"{}"),
    ],
)
def test_what_counts_as_online(settings, online, offline, neither):
    says = rule(online_topic="o", **settings).says_online
    assert (says(online), says(offline), says(b"")) == (True, False, True)
    assert neither is None or says(neither) is None
