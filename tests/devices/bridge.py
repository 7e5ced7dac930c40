"""Stands in for Zigbee2MQTT 2.14: announces devices with its topics, and keeps their state."""

import json
import re
import time
from collections import defaultdict
from contextlib import asynccontextmanager

from streamsched.broker import connect
from streamsched.settings.broker import BrokerSettings

BASE = "zigbee2mqtt"
UPDATE_TOPIC = f"{BASE}/bridge/request/device/ota_update/update"
_COMMAND = re.compile(rf"{BASE}/(?!bridge/)(.+?)(?:/(left|right))?/set(?:/(.+))?")
_DAYS = ("sunday", "monday", "tuesday", "wednesday", "thursday", "friday", "saturday")
_OF_PLATFORM = {
    "select": {"options": ["off", "on", "previous"]},
    "number": {"min": -10, "max": 100},
    "switch": {"payload_on": "ON", "payload_off": "OFF"},
    "button": {"payload_press": "identify"},
    "text": {},
}


def _value_of(field):
    return f'{{{{ value_json.get("{field}") }}}}'


class Device:
    def __init__(self, name, address):
        self.name, self.address, self.topic = name, address, f"{BASE}/{name}"
        self.announcements = {}  # by the topic below the discovery prefix

    def entity(self, platform, key, *, main=False, **options):
        slug = self.name.lower().replace(" ", "_") + ("" if main else f"_{key}")
        says_state = "{{ value_json.state }}"
        self.announcements[f"{platform}/{self.address}/{key}/config"] = {
            "availability": [
                {"topic": f"{BASE}/bridge/state", "value_template": says_state},
                {"topic": f"{self.topic}/availability", "value_template": says_state},
            ],
            "availability_mode": "all",
            "default_entity_id": f"{platform}.{slug}",
            "device": {"identifiers": [f"{BASE}_{self.address}"], "name": self.name},
            "name": None if main else key,
            "origin": {"name": "Zigbee2MQTT", "sw": "2.14.1"},
            "unique_id": f"{self.address}_{key}_{BASE}",
            **options,
        }
        return self

    def light(self):
        options = {"schema": "json", "brightness": True, "brightness_scale": 254}
        options |= {"supported_color_modes": ["color_temp"], "min_mireds": 250, "max_mireds": 454}
        topics = {"command_topic": f"{self.topic}/set", "state_topic": self.topic}
        return self.entity("light", "light", main=True, **options, **topics)

    def switch(self, gang=None):
        return self.entity(
            "switch",
            gang or "switch",
            main=gang is None,
            command_topic="/".join(filter(None, [self.topic, gang, "set"])),
            state_topic=self.topic,
            value_template=_value_of(f"state_{gang}" if gang else "state"),
            **_OF_PLATFORM["switch"],
        )

    def settings(self, platform, *fields):
        for field in fields:
            topic = f"{self.topic}/set/{field}"
            self.entity(platform, field, command_topic=topic, **_OF_PLATFORM[platform])
        return self


def five_devices():
    """A bulb, a plug, a two-gang switch, a radiator valve and a blind: 37 command topics."""
    bulb = Device("Living room lamp", "0x01").light().settings("button", "identify")
    bulb.settings("select", "effect", "power_on_behavior")
    bulb.entity(
        "update",
        "update",
        command_topic=UPDATE_TOPIC,
        payload_install='{"id": "0x01"}',
        state_topic=bulb.topic,
        value_template='{"installed_version": "1", "latest_version": "2"}',
    )

    plug = Device("plug", "0x02").switch().settings("switch", "child_lock")
    plug.settings("select", "power_outage_memory", "indicator_mode").settings("number", "countdown")
    plug.entity("sensor", "power", state_topic=plug.topic, value_template=_value_of("power"))

    gangs = Device("gangs", "0x03").switch("left").switch("right")
    gangs.settings("select", "power_on_behavior", "backlight_mode")

    valve = Device("valve", "0x04").settings("switch", "child_lock", "open_window")
    valve.settings("number", "local_temperature_calibration", "frost_protection_temperature")
    valve.settings("number", "valve_opening_degree", "valve_closing_degree", "temperature_accuracy")
    valve.settings("select", "temperature_sensor_select")
    valve.settings("text", *(f"weekly_schedule_{day}" for day in _DAYS))
    valve.entity(
        "climate",
        "climate",
        main=True,
        modes=["off", "auto", "heat"],
        mode_command_topic=f"{valve.topic}/set/system_mode",
        mode_state_topic=valve.topic,
        mode_state_template=_value_of("system_mode"),
        temperature_command_topic=f"{valve.topic}/set/occupied_heating_setpoint",
        temperature_state_topic=valve.topic,
        temperature_state_template=_value_of("occupied_heating_setpoint"),
        temperature_unit="C",
        temp_step=0.5,
    )

    blind = Device("blind", "0x05").settings("switch", "motor_reversal", "calibration")
    blind.settings("select", "indicator_mode", "switch_type").settings("switch", "backlight_mode")
    blind.entity(
        "cover",
        "cover",
        main=True,
        command_topic=f"{blind.topic}/set",
        set_position_topic=f"{blind.topic}/set",
        set_position_template='{ "position": {{ position }} }',
        position_topic=blind.topic,
        position_template=_value_of("position"),
    )
    return [bulb, plug, gangs, valve, blind]


def command_topics(config):
    return [each for key, each in config.items() if re.search("(command|set_position)_topic", key)]


class Bridge:
    def __init__(self, devices):
        self.devices = devices
        self.states = defaultdict(lambda: {"state": "OFF"}, blind={"position": 0})
        self.commands = []  # each with the time of its arrival
        self.connection = None

    async def announce(self, prefix):
        send, online = self.connection.send, b'{"state":"online"}'
        await send(f"{BASE}/bridge/state", online, retain=True)
        for device in self.devices:
            await send(f"{device.topic}/availability", online, retain=True)
            await send(device.topic, json.dumps(self.states[device.name]).encode(), retain=True)
            for path, config in device.announcements.items():
                await send(f"{prefix}/{path}", json.dumps(config).encode(), retain=True)

    def hear(self, connection, incoming):
        connection.ack(incoming)
        if not (found := _COMMAND.fullmatch(incoming.topic)):
            return
        self.commands.append((time.monotonic(), incoming.topic, incoming.payload))
        name, gang, field = found.groups()
        try:
            value = json.loads(incoming.payload)
        except ValueError:
            value = incoming.payload.decode()
        fields = value if isinstance(value, dict) and not field else {field or "state": value}
        state = self.states[name]
        state |= {f"{key}_{gang}" if gang else key: each for key, each in fields.items()}
        state |= {"color_mode": "color_temp"} if "color_temp" in state else {}
        connection.publish(f"{BASE}/{name}", json.dumps(state).encode(), retain=True, qos=0)


@asynccontextmanager
async def bridged(url, devices):
    bridge = Bridge(devices)
    settings = BrokerSettings(broker=url)
    async with connect(settings, client_id="bridge", on_message=bridge.hear) as bridge.connection:
        await bridge.connection.subscribe([f"{BASE}/#"], qos=0)
        yield bridge
