"""Coalescing leaves every device as the unpaced commands would have, also through crashes."""

import json
import random
from typing import NamedTuple

import pytest

from streamsched.protocol.mqtt import Properties
from tests.devices.recipe import DeviceRig

LAMPS = {"hall": ["hall"], "porch": ["porch"], "desk": ["desk"], "all": ["hall", "porch", "desk"]}
LANES = [{"rate": "1/200ms"}, {"slot": "200ms"}, {"rate": "3/500ms", "overload": "shed"}]
RULE = {"topic": "in/#", "forward_to": "z/{1}", "deadline_in": "1h", "coalesce_by": "cmd"}
MISHAPS = [
    lambda rig: rig.say("z/bridge/state", "offline"),
    lambda rig: rig.say("z/bridge/state", "online"),
    lambda rig: rig.reconnect(away_for="2s"),
    lambda rig: rig.step_clock(30),
    lambda rig: rig.step_clock(-0.4),
    lambda rig: rig.step_clock(-30),
]


class Command(NamedTuple):
    path: str
    body: object
    sets: frozenset | None  # None for a toggle, a step or a scene


def any_command(chance, actions):
    name, level = chance.choice(["hall", "hall", *LAMPS]), chance.randrange(1, 100)
    if chance.random() < actions:
        path, body = chance.choice(
            [
                ("set", {"state": "TOGGLE"}),
                ("set", {"brightness_step": 7}),
                ("set", {"scene_store": 1}),
                ("set", {"scene_recall": 1}),
                ("set/brightness_step", -3),
                ("set/state", "TOGGLE"),
            ]
        )
        return Command(f"{name}/{path}", body, None)
    if chance.random() < 0.15:
        setting = chance.choice(["flow", "water"])
        return Command("boiler/set", {"cmd": setting, "value": level}, frozenset([setting]))
    if chance.random() < 0.2:
        return Command(f"{name}/set/brightness", level, frozenset(["brightness"]))
    values = {"state": chance.choice(["ON", "OFF"]), "brightness": level, "color_temp": level}
    body = {key: values[key] for key in chance.sample(sorted(values), chance.randint(1, 3))}
    return Command(f"{name}/set", body, frozenset(body))


def final_state(commands):
    """A model of lamps in a group, and of a boiler. It shares nothing with the service."""
    lamps = {name: {"state": "OFF", "brightness": 1, "color_temp": 1} for name in LAMPS["all"]}
    scenes, boiler = {}, {}
    for path, body, _ in commands:
        name, _, *field = path.split("/")
        if name == "boiler":
            boiler[body["cmd"]] = body["value"]
            continue
        for member in LAMPS[name]:
            lamp = lamps[member]
            for key, value in ({field[0]: body} if field else body).items():
                if value == "TOGGLE":
                    lamp["state"] = "OFF" if lamp["state"] == "ON" else "ON"
                elif key == "brightness_step":
                    lamp["brightness"] += value if lamp["state"] == "ON" else 0
                elif key == "scene_store":
                    scenes[member] = dict(lamp)
                elif key == "scene_recall":
                    lamp |= scenes.get(member, {})
                else:
                    lamp[key] = value
    return lamps, scenes, boiler


def deliver(rig, number, command):
    body = command.body if isinstance(command.body, str) else json.dumps(command.body)
    label = Properties(None, None, None, b"%d" % number, ())
    rig.loop.receive(f"in/{command.path}", body.encode(), number, label)


def play(seed, *, crashes):
    """Returns the commands, and the numbers of those that reached the devices."""
    chance = random.Random(seed)
    rule, actions = RULE | {"online_topic": "z/bridge/state"}, chance.choice([0, 0.05, 0.3])
    rig = DeviceRig(intake=[rule], **LANES[seed % 3])
    commands = [any_command(chance, actions) for _ in range(50)]
    for number, command in enumerate(commands):
        deliver(rig, number, command)
        rig.wait(chance.choice([0, "1ms", "1ms", "30ms", "150ms"]))
        if rig.committing and chance.random() < 0.1:
            chance.choice(MISHAPS)(rig)
        if crashes and not rig.committing and chance.random() < 0.4:
            rig.restart(down_for=chance.choice([0, "1s"]))
            for unacknowledged in sorted(set(range(number + 1)) - set(rig.acknowledged)):
                deliver(rig, unacknowledged, commands[unacknowledged])
        elif crashes and chance.random() < 0.1:
            rig.committing = False  # What comes from now until the crash is not stored.
    rig.committing = True
    rig.say("z/bridge/state", "online")
    rig.wait("1m")
    assert rig.alarms() == [] and rig.status()["pending"] == 0
    return commands, [int(each.properties[3]) for each in rig.forwards]


@pytest.mark.parametrize("crashes", [False, True])
@pytest.mark.parametrize("first_seed", range(0, 36, 12))
def test_devices_end_as_they_would_unpaced(first_seed, crashes):
    left_out = 0
    for seed in range(first_seed, first_seed + 12):
        commands, arrived = play(seed, crashes=crashes)
        # A crash may repeat the commands that were on their way. The last time is what lasts.
        once = list(dict.fromkeys(reversed(arrived)))[::-1] if crashes else arrived
        assert once == sorted(set(once)), seed
        assert final_state(commands[each] for each in once) == final_state(commands), seed
        if all(each.sets for each in commands):
            assert final_state(commands[each] for each in arrived) == final_state(commands), seed
        for number in set(range(len(commands))) - set(once):
            path, _, sets = commands[number]
            later = [commands[each] for each in once if each > number and commands[each].sets]
            assert sets and any(each.path == path and each.sets >= sets for each in later), seed
            left_out += 1
    assert left_out > 60
