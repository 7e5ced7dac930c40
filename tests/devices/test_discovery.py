"""Discovery on real processes and brokers, with a plain client in Home Assistant's place."""

import asyncio
import json
import tomllib

import pytest

from streamsched.errors import StreamschedError
from streamsched.service import Settings
from streamsched.service.checks import check_start
from tests.devices.recipe import RECIPE, ROOT
from tests.support.brokers import Mosquitto
from tests.support.cluster import Cluster
from tests.support.service import ServiceProcess, tapped
from tests.support.waiting import until

AVAILABILITY = "streamsched/_home_assistant/zigbee/availability"
STATE = "streamsched/_home_assistant/zigbee/state"
HALL = "light/hall/config"


async def announce(tap, path, name="hall"):
    config = json.dumps({"cmd_t": f"zigbee2mqtt/{name}/set"}).encode() if name else b""
    await tap.connection.send(f"unpaced/{path}", config, retain=True)


async def last_is(tap, topic, wanted):
    await until(lambda: tap.heard[topic] and wanted(tap.heard[topic][-1]), timeout=60)


async def is_paced(tap, path, name="hall"):
    await last_is(
        tap, f"homeassistant/{path}", lambda said: f"paced/zigbee2mqtt/{name}/".encode() in said
    )


async def lane_is(tap, word):
    await last_is(tap, AVAILABILITY, word.encode().__eq__)


@pytest.mark.slow
async def test_announcements_births_and_removals_pass_also_across_a_crash(broker, tmp_path):
    async with tapped(broker.url, "homeassistant/#", "unpaced/status", "zigbee2mqtt/#") as tap:
        await announce(tap, HALL)
        async with ServiceProcess(tmp_path, RECIPE, broker.url) as service:
            await is_paced(tap, HALL)
            await lane_is(tap, "online")
            await announce(tap, "switch/node/plug/config", "plug")
            await is_paced(tap, "switch/node/plug/config", "plug")

            await tap.connection.send(f"homeassistant/{HALL}", b"", retain=True)
            await last_is(tap, f"homeassistant/{HALL}", b"".__eq__)
            await tap.connection.send("homeassistant/status", b"online")
            await last_is(tap, "unpaced/status", b"online".__eq__)
            await is_paced(tap, HALL)

            service.kill()
            await lane_is(tap, "offline")
            hall = json.loads(tap.heard[f"homeassistant/{HALL}"][-1])
            tap.connection.publish(hall["cmd_t"], b"ON", qos=hall["qos"])
            await announce(tap, HALL, None)
            await service.start()
            await last_is(tap, "zigbee2mqtt/hall/set", b"ON".__eq__)
            await last_is(tap, f"homeassistant/{HALL}", b"".__eq__)
            await lane_is(tap, "online")
            assert await service.stop() == 0
            await lane_is(tap, "offline")
            assert "warning" not in service.log


async def test_the_lane_is_a_device_on_the_embedded_broker_too(tmp_path):
    async with (
        ServiceProcess(tmp_path, RECIPE) as service,
        tapped(service.url, "homeassistant/#") as tap,
    ):
        await last_is(tap, "homeassistant/device/streamsched_zigbee/config", bool)
        await tap.ask("zigbee", {"op": "pause"}, channel="control")
        await tap.ask("zigbee", {"deadline_in": "10ms"}, {"deadline_in": "1h"})
        wanted = {"backlog": 1, "misses": 1, "problem": "ON"}
        await last_is(tap, STATE, lambda said: json.loads(said) == wanted)
        await announce(tap, HALL)
        await is_paced(tap, HALL)
        assert await service.stop() == 0
    assert "discovery.embedded_broker" in service.log and "Mosquitto" in service.log


@pytest.mark.slow
async def test_a_large_home_on_mosquittos_own_limits(tmp_path):
    paths = [f"light/lamp{number}/config" for number in range(3000)]
    with Mosquitto(extra=["max_queued_messages 1000", "max_inflight_messages 20"]) as broker:
        async with tapped(broker.url, "homeassistant/#") as tap:
            await asyncio.gather(*(announce(tap, path) for path in paths))
            async with ServiceProcess(tmp_path, RECIPE, broker.url):
                for path in paths:
                    await is_paced(tap, path)
                await asyncio.to_thread(broker.restart)
                async with tapped(broker.url, "homeassistant/light/new/config") as later:
                    await announce(later, "light/new/config")
                    await is_paced(later, "light/new/config")
                    await lane_is(later, "online")


@pytest.mark.slow
async def test_discovery_follows_its_lane_in_a_cluster(mosquitto, tmp_path):
    with Cluster(tmp_path, RECIPE, mosquitto.url) as cluster:
        async with tapped(mosquitto.url, "homeassistant/#", "zigbee2mqtt/#") as tap:
            await cluster.start("a", "b")
            await announce(tap, HALL)
            await is_paced(tap, HALL)
            await lane_is(tap, "online")
            cluster.destroy((await cluster.holders())["lane.zigbee"])
            await announce(tap, HALL, "porch")
            await is_paced(tap, HALL, "porch")
            await lane_is(tap, "online")
            await tap.connection.send("paced/zigbee2mqtt/porch/set", b"ON")
            await last_is(tap, "zigbee2mqtt/porch/set", b"ON".__eq__)


def home(**settings):
    return {"home_assistant": {"discovery_from": "unpaced", **settings}}


SPACED = {"intake": [{"topic": "in", "forward_to": "Living room", "deadline_in": "1s"}]}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"lanes": {"a": home(discovery_from="homeassistant")}}, "must lie apart"),
        ({"lanes": {"a": home(discovery_from="streamsched/x")}}, "must lie apart"),
        ({"lanes": {"a": home(), "b": home(discovery_from="b", discovery_to="unpaced")}}, "apart"),
        ({"templates": {"a*": home()}}, "needs a named lane"),
        ({"lanes": {"a": home()}, "single_session": True}, "a session of its own"),
        ({"lanes": {"a": SPACED}}, "holds a space, which the embedded broker .* use Mosquitto"),
    ],
)
def test_a_start_that_cannot_work_is_refused(settings, message):
    with pytest.raises(StreamschedError, match=message):
        check_start(Settings(**settings))


def test_the_example_is_the_recipe():
    assert tomllib.loads((ROOT / "examples/lamps.toml").read_text()) == tomllib.loads(RECIPE)
