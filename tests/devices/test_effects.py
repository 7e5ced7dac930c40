"""Which commands stand in for which."""

import json

import pytest

from streamsched.devices.effects import effect_of, stands_in_for

SET = "zigbee2mqtt/hall/set"


def effect(payload, topic=SET, by=()):
    if not isinstance(payload, bytes):
        payload = (payload if isinstance(payload, str) else json.dumps(payload)).encode()
    return effect_of(topic, payload, by)


@pytest.mark.parametrize(
    ("earlier", "later", "expected"),
    [
        ("ON", "OFF", True),
        ("20.5", "-3", True),
        (b"\xff\x00", b"\xfe", True),
        ([1, 2], [3], True),
        pytest.param("[" * 4000, "x", True, id="too deep to be JSON"),
        ({"brightness": 1}, {"state": "ON", "brightness": 2}, True),
        ({"brightness": 1, "transition": 1}, {"brightness": 2, "transition": 0}, True),
        ({"color": {"x": 1, "y": 1}}, {"color": {"y": 2, "x": 2}}, True),
        ({"state": "ON", "brightness": 1}, {"state": "ON", "color_temp": 300}, False),
        ({"state": "ON", "on_time": 5}, {"state": "ON"}, False),
        ({"color": {"hue": 1}}, {"color": {"saturation": 2}}, False),
        ({"state": "ON", "brightness": 1}, {"state": None, "brightness": 2}, False),
        ({"brightness": 1}, "ON", False),
        ("ON", {"brightness": 1}, False),
        ("ON", "TOGGLE", False),
        ("TOGGLE", "TOGGLE", False),
        ("ON", "", False),
        ({"state": "OPEN"}, {"state": "STOP"}, False),
    ],
)
def test_a_later_command_must_set_all_that_the_earlier_one_sets(earlier, later, expected):
    assert stands_in_for(effect(later), effect(earlier)) is expected


@pytest.mark.parametrize(
    ("topic", "payload"),
    [
        (SET, {"state": "toggle"}),
        (SET, {"state_left": "TOGGLE"}),
        (SET, {"brightness_step": 10}),
        (SET, {"brightness_move_onoff": -40}),
        (SET, {"state": "ON", "color_temp_step": 5}),
        (SET, {"scene_recall": 2}),
        (SET, {"write": {"cluster": "genBasic", "payload": {"a": 1}}}),
        (SET, {"ir_code_to_send": "AbC"}),
        (SET, {"cmd": "volumeUp"}),
        (SET, {}),
        (SET, "[" * 100 + "]" * 100),
        (SET, "x" * 9000),
        (f"{SET}/brightness_step", "10"),
        (f"{SET}/state", '"TOGGLE"'),
        ("lamp/hue_move/set", "10"),
        ("zigbee2mqtt/bridge/request/device/ota_update/update", {"id": "0x1"}),
        ("cmnd/plug/POWER2", "2"),
        ("cmnd/plug/Dimmer", "+"),
        ("cmnd/plug/Dimmer", "+10"),
        ("cmnd/plug/dimmer", "-10"),
        ("cmnd/plug/CT", "-"),
        ("cmnd/plug/Color", "FF="),
        ("cmnd/plug/Backlog0", "Power1 1; Power2 0"),
        ("cmnd/plug/shutterchange1", "10"),
        ("cmnd/plug/IRsend", {"Data": 1}),
        ("node/button/door/command", "PRESS"),
        ("node/light/desk/command", {"state": "ON", "flash": 2}),
        ("shelly/rpc", {"method": "Switch.Toggle", "params": {"id": 0}}),
    ],
    ids=lambda each: str(each)[:40],
)
def test_actions_are_known_as_devices_spell_them(topic, payload):
    assert effect(payload, topic).is_action


@pytest.mark.parametrize(
    ("topic", "payload"),
    [
        ("zigbee2mqtt/Front step/set", {"state": "ON", "brightness": 2}),
        ("zigbee2mqtt/up/set/brightness", "2"),
        (f"{SET}/local_temperature_calibration", "-2"),
        (SET, {"color_temp_startup": 300}),
        ("cmnd/plug/POWER", "1"),
        ("cmnd/plug/Dimmer", "2"),
        ("node/light/desk/command", {"state": "ON", "color": {"r": 1, "g": 2, "b": 3}}),
    ],
)
def test_settings_are_not_taken_for_actions(topic, payload):
    assert stands_in_for(effect(payload, topic), effect(payload, topic))


def test_fields_may_name_the_setting():
    def command(cmd, circuit):
        return effect({"cmd": cmd, "to": {"hc": circuit}, "value": 1}, by=("cmd", "to.hc"))

    assert stands_in_for(command("flow", 1), command("flow", 1))
    assert not stands_in_for(command("water", 1), command("flow", 1))
    assert not stands_in_for(command("flow", 2), command("flow", 1))
    assert not stands_in_for(command("flow", 1), effect({"value": 1}, by=("cmd", "to.hc")))
