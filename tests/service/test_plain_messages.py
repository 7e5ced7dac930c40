"""Intake rules on real processes and brokers."""

import asyncio

import pytest

from streamsched.protocol.mqtt import Properties
from tests.support.listener import listening
from tests.support.service import ServiceProcess, tapped
from tests.support.waiting import until


def config(*rules, deadline_in="5m"):
    return '[lanes.paced]\nrate = "100/1s"\n' + "".join(
        f'[[lanes.paced.intake]]\ntopic = "{topic}"\nforward_to = "{to}"\n'
        f'deadline_in = "{deadline_in}"\n'
        for topic, to in rules
    )


RULE = "in/+", "out/{1}"


async def test_any_bytes_pass_and_a_replayed_retained_message_does_not(broker, tmp_path):
    bodies = [b"ON", bytes(range(256)), b"", b'{ "state":  "ON" }', b"kept"]
    async with listening(broker.url, "out/#") as device:
        send = device.connection.send
        await send("in/old", b"TOGGLE", retain=True)
        async with ServiceProcess(tmp_path, config(RULE), broker.url) as service:
            for body in bodies:
                await send("in/hall", body, retain=body == b"kept")
            await device.wait_for(b"kept")
            assert await service.stop() == 0
            await service.start()
            await send("in/hall", b"last")
            await device.wait_for(b"last")
    assert [(each.topic, each.payload) for each in device.messages] == [
        ("out/hall", body) for body in [*bodies, b"last"]
    ]


@pytest.mark.slow
async def test_rules_that_are_removed_or_changed_take_no_more(broker, tmp_path):
    service = ServiceProcess(tmp_path, config(RULE, ("gone/+", "out/gone")), broker.url)
    async with service, listening(broker.url, "out/#") as device:
        send = device.connection.send
        await send("gone/a", b"before")
        await device.wait_for(b"before")
        await service.stop()
        await send("gone/a", b"while down")
        # The new filter overlaps the old one, so a subscription left over would double messages.
        service.config = config(("in/#", "out/new/{1}"))
        await service.start()
        for topic, body in [("gone/a", b"after"), ("in/a", b"once"), ("in/a/b", b"last")]:
            await send(topic, body)
        await device.wait_for(b"last")
    assert [(each.topic, each.payload) for each in device.messages] == [
        ("out/gone", b"before"),
        ("out/new/a", b"once"),
        ("out/new/a/b", b"last"),
    ]


@pytest.mark.slow
async def test_mqtt_5_properties_pass_and_an_absent_device_gets_nothing_old(mosquitto, tmp_path):
    given = Properties(None, "text/plain", "replies/7", b"\xff\x00", (("a", "1"), ("a", "2")))
    async with listening(mosquitto.url, "out/#", name="sleeper"):
        pass
    service = ServiceProcess(tmp_path, config(RULE), mosquitto.url)
    async with service, listening(mosquitto.url, "out/#") as awake:
        awake.connection.publish("in/a", b"brief", properties=Properties(expiry_s=3))
        awake.connection.publish("in/a", b"lasting", properties=given)
        await awake.wait_for(b"lasting")
        brief, lasting = (each.properties for each in awake.messages)
        assert lasting._replace(expiry_s=None) == given and 3 < lasting.expiry_s <= 300
        assert brief.expiry_s <= 3
        await asyncio.sleep(brief.expiry_s + 2)  # Mosquitto counts in whole seconds
        async with listening(mosquitto.url, "out/#", name="sleeper") as sleeper:
            await sleeper.wait_for(b"lasting")
    assert sleeper.bodies == [b"lasting"]


@pytest.mark.slow
async def test_a_command_sent_while_down_is_dropped_but_not_one_after_ready(broker, tmp_path):
    service = ServiceProcess(tmp_path, config(RULE, deadline_in="2s"), broker.url)
    async with service, tapped(broker.url) as tap, listening(broker.url, "out/#") as device:
        service.kill()
        await device.connection.send("in/hall", b"old")
        await asyncio.sleep(2)
        await service.start()
        await device.connection.send("in/hall", b"fresh")
        await until(lambda: len(device.bodies) + len(tap.on("paced", "alarms")) >= 2)
    assert [(each["payload"], each["maybe_stale"]) for each in tap.alarms("paced", "missed")] == [
        ("old", True)
    ]
    assert device.bodies == [b"fresh"]
