"""How an announcement of Home Assistant's discovery is rewritten."""

import json
import random

import pytest

from streamsched.home_assistant.repeater import Repeater
from streamsched.settings.intake import IntakeRule, topic_for
from streamsched.settings.lanes import EngineSettings
from tests.devices.bridge import command_topics, five_devices

OURS = {"topic": "streamsched/_home_assistant/a/availability"}
ONLY_OURS = {"qos": 1, "availability": [OURS], "availability_mode": "all"}


def lane(topic, forward_to):
    rule = {"topic": topic, "forward_to": forward_to, "deadline_in": "1s"}
    return {"intake": [rule], "home_assistant": {"discovery_from": "unpaced"}}


def repeater(name="a", **lanes):
    settings = EngineSettings(lanes=lanes or {"a": lane("paced/z/#", "z/{1}")})
    return Repeater(settings, name, settings.lanes[name].home_assistant)


def repeated(config, path="light/x/config", by=None):
    topic, payload = (by or repeater()).repeat(f"unpaced/{path}", json.dumps(config).encode())
    assert topic == f"homeassistant/{path}"
    return json.loads(payload)


def test_every_command_topic_of_five_devices_is_paced_and_nothing_else_changes():
    by, paced = repeater(a=lane("paced/zigbee2mqtt/#", "zigbee2mqtt/{1}")), set()
    for device in five_devices():
        for path, config in device.announcements.items():
            topics = command_topics(config)
            expected = {k: f"paced/{v}" if v in topics else v for k, v in config.items()}
            if topics:
                expected |= {"qos": 1, "availability": [*config["availability"], OURS]}
            assert repeated(config, path, by) == expected
            paced.update(topics)
    assert len(paced) == 37


@pytest.mark.parametrize(
    ("config", "changes"),
    [
        ({"~": "z/a", "cmd_t": "~/set", "stat_t": "~"}, {"cmd_t": "paced/z/a/set"}),
        ({"~": "a", "bri_cmd_t": "z/~"}, {"bri_cmd_t": "paced/z/a"}),
        ({"set_pos_t": "z/a", "pos_t": "z/a"}, {"set_pos_t": "paced/z/a"}),
        ({"set_fan_spd_t": "z/a", "cmd_t": "other"}, {"set_fan_spd_t": "paced/z/a"}),
        ({"cmd_t": "z/a", "qos": 0}, {"cmd_t": "paced/z/a"}),
        ({"cmd_t": "z/a", "qos": 2}, {"cmd_t": "paced/z/a", "qos": 2}),
    ],
)
def test_short_keys_and_the_base_topic(config, changes):
    assert repeated(config) == config | ONLY_OURS | changes


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (
            {"avty_t": "~/lwt", "pl_avail": "Online", "avty_tpl": "{{ value }}"},
            {
                "availability": [
                    {
                        "topic": "~/lwt",
                        "value_template": "{{ value }}",
                        "payload_available": "Online",
                    },
                    OURS,
                ],
                "availability_mode": "all",
            },
        ),
        (
            {"avty": {"t": "lwt"}, "avty_mode": "any"},
            {"avty": [{"t": "lwt"}, OURS], "avty_mode": "all"},
        ),
        ({"avty": [{"t": "one"}, {"t": "two"}], "avty_mode": "any"}, None),
        ({"avty": [{"t": "one"}, {"t": "two"}]}, None),
        ({"e": ""}, None),
    ],
)
def test_the_lanes_availability_is_added_where_the_format_allows(given, expected):
    paced = {"cmd_t": "paced/z/a", "qos": 1}
    assert repeated({"cmd_t": "z/a", **given}) == paced | (expected or given)


def test_the_entities_of_a_device_inherit_from_it():
    device = {
        "cmd_t": "z/all",
        "avty_t": "lwt",
        "cmps": {"a": {"p": "switch", "uniq_id": "a"}, "b": {"p": "sensor", "uniq_id": "b"}},
        "cdevs": [{"cmps": {"c": {"p": "light", "cmd_t": "z/c"}, "gone": {"p": "light"}}}],
    }
    both = ONLY_OURS | {"availability": [{"topic": "lwt"}, OURS]}
    assert repeated(device, "device/x/config") == {
        "cmd_t": "paced/z/all",
        "cmps": {
            "a": {"p": "switch", "uniq_id": "a", "command_topic": "paced/z/all", **both},
            "b": {"p": "sensor", "uniq_id": "b", "availability_topic": "lwt"},
        },
        "cdevs": [
            {"cmps": {"c": {"p": "light", "cmd_t": "paced/z/c", **both}, "gone": {"p": "light"}}}
        ],
    }


@pytest.mark.parametrize(
    ("payload", "event"),
    [
        (b"", None),
        (b'{ "stat_t":  "z/a" }', None),
        (b'{"migrate_discovery": true}', None),
        (b'{"cmd_t": "elsewhere"}', "discovery.unpaced"),
        (b'{"cmd_t": "z/+"}', "discovery.unpaced"),
        (b'{"cmd_t": "z/\\ud800"}', "discovery.unpaced"),
        (b'{"cmd_t": 5}', "discovery.not_understood"),
        (b"[1]", "discovery.not_understood"),
        (b"\xff{", "discovery.not_understood"),
        pytest.param(b"[" * 100_000, "discovery.not_understood", id="deep"),
    ],
)
def test_what_is_not_paced_passes_unchanged(payload, event, caplog):
    assert repeater().repeat("unpaced/light/x/config", payload)[1] == payload
    assert [each.fields["event"] for each in caplog.records] == ([event] if event else [])


def test_no_shape_of_announcement_raises_or_floods_the_log(caplog):
    chance, by = random.Random(2), repeater()
    keys = ["cmd_t", "~", "avty", "avty_t", "avty_mode", "cmps", "cdevs", "p", "qos", "e", "x"]

    def anything(depth):
        if depth and chance.random() < 0.6:
            return {key: anything(depth - 1) for key in chance.sample(keys, 3)}
        return chance.choice(["z/a", "z/a", "~", "", 1, None, [], [1], [{}], {}, True])

    for _ in range(3000):
        config = anything(3)
        assert type(repeated(config, chance.choice(["device/x/config", "fan/x/config"]), by)) is (
            type(config)
        )
    assert len(caplog.records) < 40


def test_lanes_may_share_a_bridge():
    lanes = {"a": lane("slow/#", "z/update/{1}"), "b": lane("paced/z/#", "z/{1}")}
    config = repeated({"cmd_t": "z/update/x", "bri_cmd_t": "z/x"}, by=repeater("a", **lanes))
    assert (config["cmd_t"], config["bri_cmd_t"]) == ("slow/x", "paced/z/x")
    assert len(config["availability"]) == 2 and repeater("b", **lanes).filters == []


@pytest.mark.parametrize(
    ("rules", "target", "expected"),
    [
        ([("in/+/+", "out/{2}/of-{1}")], "out/b/of-a", "in/a/b"),
        ([("in/+/#", "out/{1}/{1}")], "out/a/a", "in/a/_"),
        ([("in/+", "out/{1}/{1}")], "out/a/b", None),
        ([("in/+", "o.t/{1}")], "out/a", None),
        ([("in/+", "out/{1}")], "out/a/b", None),
        ([("in/a", "other"), ("in/+", "out/{1}")], "out/a", None),
        (
            [("in/+/+/set", "z/{1}/{2}/set"), ("in/+/set/+", "z/{1}/set/{2}")],
            "z/a/set/b",
            "in/a/set/b",
        ),
    ],
)
def test_a_rule_is_read_backwards(rules, target, expected):
    assert topic_for([IntakeRule(topic=a, forward_to=b) for a, b in rules], target) == expected
