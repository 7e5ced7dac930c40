"""The Zigbee recipe between a real Home Assistant and a stand-in bridge, on Mosquitto."""

import json
import time
from itertools import pairwise

import pytest

from tests.devices.bridge import Device, bridged, five_devices
from tests.devices.hass import home_assistant
from tests.devices.recipe import RECIPE
from tests.support.service import ServiceProcess, tapped
from tests.support.waiting import until

LAMPS = [f"light.lamp_{number}" for number in range(40)]
BULB = "light.living_room_lamp"
BACKLOG, MISSES = "sensor.streamsched_zigbee_backlog", "sensor.streamsched_zigbee_misses"
PROBLEM = "binary_sensor.streamsched_zigbee_problem"
# Another kind of bridge: a whole device in one announcement, with short keys and "~".
FAN = {
    "dev": {"ids": "attic", "name": "Attic"},
    "o": {"name": "tests"},
    "avty_t": "attic/alive",
    "pl_avail": "yes",
    "cmps": {
        "fan": {
            "p": "fan",
            "uniq_id": "f",
            "name": "Fan",
            "~": "zigbee2mqtt/fan",
            "cmd_t": "~/set",
        },
        "heat": {"p": "sensor", "uniq_id": "h", "name": "Heat", "stat_t": "attic/heat"},
    },
}


@pytest.mark.slow
async def test_one_setting_paces_a_home(mosquitto, tmp_path):
    devices = five_devices() + [Device(f"lamp {n}", f"0x1{n:02}").light() for n in range(40)]
    service = ServiceProcess(tmp_path / "service", RECIPE, mosquitto.url)
    async with (
        home_assistant(tmp_path / "hass", mosquitto.port) as hass,
        bridged(mosquitto.url, devices) as bridge,
        tapped(mosquitto.url, "paced/#") as tap,
    ):
        await bridge.announce("homeassistant")
        before = await hass.shows({**dict.fromkeys(LAMPS, "off"), "switch.plug_child_lock": {}})
        async with service:
            await bridge.announce("unpaced")
            await add_the_fan(hass, tap)
            after = await hass.shows({BACKLOG: "0", MISSES: "0", PROBLEM: "off"})
            assert before.keys() < after.keys() and not any(f"{each}_2" in after for each in before)

            began = time.monotonic()
            await use_the_home(hass, bridge)
            sent = await tap.wait("zigbee", "dispatch", len(bridge.commands))
            assert len(sent) == len(bridge.commands) < 70 and tap.on("zigbee", "alarms") == []
            assert min(b["slot"] - a["slot"] for a, b in pairwise(sent)) >= 200
            # The bridge may read any one command late, so only the whole run is held to its clock.
            assert bridge.commands[-1][0] - began >= 0.2 * (len(sent) - 2)

            assert await service.stop() == 0
            await hass.call("light.turn_off", LAMPS[1])
            await service.start()
            await hass.shows({LAMPS[1]: "off"})

            service.kill()
            paced = dict.fromkeys([BULB, "fan.attic_fan", BACKLOG], "unavailable")
            await hass.shows({**paced, "sensor.attic_heat": "21"})
            await tap.connection.send("unpaced/light/0x100/light/config", b"", retain=True)
            await service.start()
            await hass.shows({BULB: "on", "fan.attic_fan": "on", LAMPS[0]: None})

        await bridge.announce("homeassistant")  # the way back
        await hass.shows({BULB: "on"})
        await hass.call("light.turn_off", BULB)
        await hass.shows({BULB: "off"})


async def add_the_fan(hass, tap):
    """Its announcement is the last, so once it shows all the others have been repeated."""
    for topic, payload in [("attic/alive", "yes"), ("attic/heat", "21")]:
        await tap.connection.send(topic, payload.encode(), retain=True)
    await tap.connection.send("unpaced/device/attic/config", json.dumps(FAN).encode(), retain=True)
    shown = {"fan.attic_fan": "unknown", "sensor.attic_heat": "21"}
    await hass.shows(shown | dict.fromkeys([*LAMPS, BULB], "off"))
    await hass.call("fan.turn_on", "fan.attic_fan")
    await until(lambda: tap.heard["paced/zigbee2mqtt/fan/set"] == [b"ON"])


async def use_the_home(hass, bridge):
    await hass.call("light.turn_on", LAMPS)
    for level in range(5, 256, 5):
        await hass.call("light.turn_on", BULB, brightness=level)
    await hass.call("light.turn_on", BULB, color_temp_kelvin=2500)
    for degrees in (19, 20, 21.5):
        await hass.call("climate.set_temperature", "climate.valve", temperature=degrees)
    await hass.call("climate.set_hvac_mode", "climate.valve", hvac_mode="heat")
    await hass.call("switch.turn_on", ["switch.plug", "switch.gangs_right"])
    await hass.call("cover.set_cover_position", "cover.blind", position=30)
    await hass.shows(
        {
            **dict.fromkeys([*LAMPS, "switch.plug", "switch.gangs_right"], "on"),
            BULB: {"state": "on", "brightness": 255, "color_temp_kelvin": 2500},
            "climate.valve": {"state": "heat", "temperature": 21.5},
            "cover.blind": {"current_position": 30},
            BACKLOG: "0",
        }
    )
    assert bridge.states["Living room lamp"]["brightness"] == 254
    assert "state_left" not in bridge.states["gangs"]
