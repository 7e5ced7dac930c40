"""What a hub and its devices do, through the engine and the recipe's lane."""

import json
from itertools import pairwise

import pytest

from tests.devices.bridge import command_topics, five_devices
from tests.devices.recipe import DeviceRig
from tests.support.listener import listening
from tests.support.service import ServiceProcess, tapped
from tests.support.waiting import until

HALL, ALL = "zigbee2mqtt/hall/set", "zigbee2mqtt/all/set"
BRIDGE = "zigbee2mqtt/bridge/state"


def busy():
    """The recipe, with three other commands in the queue."""
    rig = DeviceRig()
    for name in "abc":
        rig.say(f"paced/zigbee2mqtt/{name}/set", "ON")
    return rig


def paced(rig, *commands):
    """What reaches the devices after the first three commands."""
    for topic, payload in commands:
        rig.say(f"paced/{topic}", payload)
    rig.wait("1m")
    assert rig.alarms() == []
    return [(topic, json.loads(payload)) for topic, payload in rig.commands[3:]]


def test_every_topic_that_five_devices_announce_is_forwarded():
    configs = [each for device in five_devices() for each in device.announcements.values()]
    commands = [
        (topic, 1) for topic in sorted({t for each in configs for t in command_topics(each)})
    ]
    assert len(commands) == 37 and paced(busy(), *commands) == commands


def test_a_lamps_command_does_not_overtake_its_groups():
    dim, off = (HALL, {"state": "ON", "brightness": 50}), (ALL, {"state": "OFF"})
    bright = HALL, {"state": "ON", "brightness": 200}
    assert paced(busy(), dim, off, bright) == [off, bright]


@pytest.mark.parametrize(
    "commands",
    [
        [(HALL, {"state": "ON", "brightness": 50}), (HALL, {"state": "ON", "color_temp": 300})],
        [(HALL, {"brightness_step": 10})] * 5,
        [(f"{HALL}/brightness_step", 10)] * 5,
        [(HALL, {"state": "ON"}), (ALL, {"brightness_step": 10}), (HALL, {"state": "OFF"})],
        [(f"zigbee2mqtt/lamp {number}/set", {"state": "OFF"}) for number in range(40)],
        [("zigbee2mqtt/bridge/request/device/ota_update/update", {"id": each}) for each in "ab"],
    ],
    ids=["two fields", "steps", "steps by topic", "a step between", "all off", "two updates"],
)
def test_commands_that_all_count_all_arrive_in_order(commands):
    rig = busy()
    assert paced(rig, *commands) == commands
    assert min(b.at_s - a.at_s for a, b in pairwise(rig.forwards)) >= 0.2 - 1e-9


def test_a_boilers_settings_are_told_apart_by_a_field():
    rule = {"topic": "paced/#", "forward_to": "b/{1}", "deadline_in": "1m", "coalesce_by": "cmd"}
    rig = DeviceRig(rate="1/1s", intake=[rule])
    rig.say("paced/other", "1")
    for cmd, value in [("flow", 40), ("water", 55), ("flow", 42)]:
        rig.say("paced/boiler", {"cmd": cmd, "value": value})
    rig.wait("1m")
    assert [json.loads(each)["value"] for each in rig.sent["b/boiler"]] == [55, 42]


@pytest.mark.parametrize("sliders", [1, 3])
def test_sliders_that_never_rest_get_their_turns_beside_other_lamps(sliders):
    rig = DeviceRig()
    for level in range(200):
        for slider in range(sliders):
            rig.say(f"paced/zigbee2mqtt/slider{slider}/set", {"brightness": level})
        if level % 5 == 0:  # as many as the lane can send, so there is always one ahead
            rig.say(f"paced/zigbee2mqtt/lamp{level}/set", "ON")
        rig.wait("30ms")
    during = [len(rig.sent[f"zigbee2mqtt/slider{slider}/set"]) for slider in range(sliders)]
    rig.wait("1m")
    assert min(during) >= 2 and rig.alarms() == [] and len(rig.forwards) < 100
    for slider in range(sliders):
        assert rig.sent[f"zigbee2mqtt/slider{slider}/set"][-1] == b'{"brightness": 199}'


def test_commands_wait_for_the_bridge_and_keep_their_order():
    rig = busy()
    rig.wait("1s")
    rig.say(BRIDGE, {"state": "offline"})
    commands = [(HALL, {"state": "ON"}), (ALL, {"state": "OFF"}), (HALL, {"brightness": 9})]
    for topic, payload in commands:
        rig.say(f"paced/{topic}", payload)
    rig.wait("10s")
    rig.restart()
    rig.wait("10s")
    assert len(rig.forwards) == 3
    rig.say(BRIDGE, {"state": "online"})
    assert paced(rig) == commands


def test_a_command_from_a_long_outage_is_reported_by_its_topic(caplog):
    rig = DeviceRig()
    rig.restart(down_for="2m")
    rig.say(f"paced/{HALL}", "ON")
    (alarm,) = rig.alarms("missed")
    assert alarm["maybe_stale"] and alarm["topic"] == f"paced/{HALL}" and rig.forwards == []
    assert f"paced/{HALL}" in caplog.text and rig.status()["intake"]["stale"] == 1


def test_many_misses_are_logged_without_a_flood(caplog):
    rig = DeviceRig()
    rig.say(BRIDGE, "offline")
    for number in range(200):
        rig.say(f"paced/zigbee2mqtt/{number}/set", "ON")
    rig.wait("2m")
    assert len(rig.alarms("missed")) == rig.status()["intake"]["missed"] == 200
    assert 0 < caplog.text.count("paced/zigbee2mqtt/") < 40


VALVES = {"topic": "paced/trv/+/+/command", "forward_to": "trv/{1}/{2}/command", "group": "{1}"}


def test_a_valve_with_several_topics_gets_one_command_at_a_time():
    rig = DeviceRig(group_rate="1/2s", default_deadline_in="1m", intake=[VALVES])
    for path in ("7/target", "7/mode", "8/mode"):
        rig.say(f"paced/trv/{path}/command", "1")
    rig.wait("5s")
    at_s = {each.topic: round(each.at_s) for each in rig.forwards}
    assert at_s == {"trv/7/target/command": 0, "trv/8/mode/command": 0, "trv/7/mode/command": 2}


def firmware(**rule):
    rule |= {"topic": "paced/update", "forward_to": "z/update", "reply_topic": "z/updated"}
    lane = {"rate": "1/1s", "ack_timeout": "2m", "max_unacked": 2, "default_deadline_in": "1d"}
    rig = DeviceRig(intake=[rule], **lane)
    for name in "abcd":
        rig.say("paced/update", {"id": name})
    rig.wait("10s")
    return rig


def test_firmware_updates_go_two_at_a_time_and_each_reply_frees_the_next():
    rig = firmware()
    for sent in (2, 3, 4, 4):
        assert len(rig.forwards) == sent
        rig.say("z/updated", {"status": "ok"})
        rig.restart()
        rig.wait("10s")
    rig.wait("5m")
    assert len(rig.forwards) == rig.status()["counts"]["done"] == 4 and rig.alarms() == []


def test_a_reply_ends_the_command_that_it_names():
    rig = firmware(reply_match={"data": {"id": "{id}"}})
    for reply in ({"progress": 50}, {"data": {"id": "c"}}, {"data": {"id": "b"}}):
        assert len(rig.forwards) == 2
        rig.say("z/updated", reply)
        rig.wait("2s")
    rig.say("z/updated", {"data": {"id": "c"}})
    rig.wait("2s")
    rig.say("z/updated", {"data": {"id": "d"}})
    rig.wait("2m")
    assert [json.loads(each)["id"] for each in rig.sent["z/update"]] == list("abcda")


def test_an_inverter_that_is_offline_gets_its_commands_later_within_their_deadlines():
    rule = {"topic": "paced/+/+", "forward_to": "solar/{1}/cmd/{2}", "deadline_in": "1m"}
    rule |= {"group": "{1}", "online_topic": "solar/{1}/status/reachable"}
    rig = DeviceRig(rate="1/1s", intake=[rule])
    rig.say("solar/roof/status/reachable", "0")
    rig.say("paced/roof/limit", "too old")
    rig.wait("40s")
    rig.say("paced/roof/power", "1")
    rig.say("paced/shed/power", "1")
    rig.wait("40s")
    assert rig.commands == [("solar/shed/cmd/power", "1")]
    assert [each["topic"] for each in rig.alarms("missed")] == ["paced/roof/limit"]
    assert [each["cause"] for each in rig.alarms("overload")] == ["offline"]
    assert "device was offline" in rig.status()["intake"]["last"]["detail"]
    rig.say("solar/roof/status/reachable", "1")
    rig.wait("1s")
    assert rig.commands[1:] == [("solar/roof/cmd/power", "1")]


OVERLAPPING = """
[lanes.z]
rate = "100/1s"
default_deadline_in = "5m"
[[lanes.z.intake]]
topic = "paced/+/+/set"
forward_to = "out/first/{1}/{2}"
[[lanes.z.intake]]
topic = "paced/+/set/+"
forward_to = "out/second/{1}/{2}"
"""


async def test_the_first_rule_that_matches_takes_a_message_once(broker, tmp_path):
    name = "Living room lamp" if broker.name == "mosquitto" else "lamp"
    async with (
        ServiceProcess(tmp_path, OVERLAPPING, broker.url),
        listening(broker.url, "out/#") as device,
    ):
        for path in ("set/set", "left/set", "no/rule", "set/effect"):
            await device.connection.send(f"paced/{name}/{path}", path.encode())
        await device.wait_for(b"set/effect")
    assert [each.topic for each in device.messages] == [
        f"out/first/{name}/set",
        f"out/first/{name}/left",
        f"out/second/{name}/effect",
    ]


ANSWERING = """
[lanes.z]
rate = "100/1s"
ack_timeout = "5m"
[[lanes.z.intake]]
topic = "paced/+"
forward_to = "dev/{1}/cmd"
deadline_in = "5m"
reply_topic = "dev/{1}/reply"
online_topic = "dev/{1}/LWT"
"""


@pytest.mark.slow
async def test_retained_availability_counts_and_a_retained_reply_does_not(broker, tmp_path):
    async with tapped(broker.url, "dev/+/cmd") as tap:
        send = tap.connection.send
        await send("dev/away/LWT", b"Offline", retain=True)
        await send("dev/here/reply", b"old", retain=True)
        async with ServiceProcess(tmp_path, ANSWERING, broker.url) as service:
            for name in ("away", "here"):
                await send(f"paced/{name}", b"ON")
            await until(lambda: tap.heard["dev/here/cmd"])
            assert await service.stop() == 0
            await service.start()
            (listed,) = await tap.ask("z", {"op": "list"})
            states = {each["topic"]: each["state"] for each in listed["jobs"]}
            assert states == {"paced/away": "pending", "paced/here": "awaiting_ack"}
            await send("dev/here/reply", b"new")
            await send("dev/away/LWT", b"Online", retain=True)
            await until(lambda: tap.heard["dev/away/cmd"])
            await until(lambda: tap.on("z", "status")[-1]["counts"]["done"] == 1)
    assert tap.heard["dev/here/cmd"] == [b"ON"] and "retained_ignored" not in service.log
