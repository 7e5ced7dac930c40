import asyncio
import json
import re
import tomllib
from pathlib import Path

import pytest

from streamsched.service import load_settings
from tests.client.support import run_python
from tests.support.brokers import find_program
from tests.support.rig import Rig
from tests.support.service import ServiceProcess, tapped
from tests.support.waiting import until

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
SECTIONS = (EXAMPLES.parent / "docs/recipes.md").read_text().split("\n## ")
RECIPES = [section for section in SECTIONS if "```toml" in section]


def service_for(name, broker, folder):
    return ServiceProcess(folder, (EXAMPLES / f"{name}.toml").read_text(), broker.url)


async def run(name, broker):
    return (await asyncio.to_thread(run_python, EXAMPLES / f"{name}.py", broker.url)).splitlines()


async def test_lamps_need_only_the_commands_in_their_config(broker, tmp_path):
    find_program("mosquitto_pub")
    commands = re.findall(r"(?m)^# +(.*mosquitto_pub .*)", (EXAMPLES / "lamps.toml").read_text())
    async with service_for("lamps", broker, tmp_path), tapped(broker.url, "zigbee2mqtt/#") as tap:
        for command in commands:
            sender = await asyncio.create_subprocess_shell(
                f"{command} -h 127.0.0.1 -p {broker.port}"
            )
            assert await sender.wait() == 0
        hall, kitchen = (tap.heard[f"zigbee2mqtt/{lamp}/set"] for lamp in ("hall", "kitchen"))
        await until(lambda: b"100" in kitchen)
    assert hall == [b'{"state": "ON"}']
    assert len(kitchen) < 100 and kitchen == sorted(kitchen, key=int)


@pytest.mark.slow
async def test_chat_bot(broker, tmp_path):
    async with service_for("chat_bot", broker, tmp_path), tapped(broker.url) as tap:
        lines = await run("chat_bot", broker)
        sent = await tap.wait("chat", "dispatch", 43)
    assert len(lines) == 43
    assert [line[-11:] for line in lines if "support" in line] == [
        f"Step {n} of 3" for n in (1, 2, 3)
    ]
    every_ms = [each["slot"] for each in sent]
    support_ms = [each["slot"] for each in sent if each["group"] == "support"]
    for times, amount in [(every_ms, 30), (support_ms, 1)]:
        assert min(b - a for a, b in zip(times, times[amount:], strict=False)) >= 1000


@pytest.mark.slow
async def test_token_client(broker, tmp_path):
    async with service_for("token_client", broker, tmp_path):
        lines = await run("token_client", broker)
    assert lines[0] == "500 replies, and 0 calls refused with 429"
    assert re.fullmatch(r"[\d.]+% of the limit on output tokens was used", lines[1])


@pytest.mark.parametrize("recipe", RECIPES, ids=lambda recipe: recipe.partition("\n")[0])
def test_a_recipe_loads_and_sends_its_job(recipe, tmp_path):
    blocks = dict(re.findall(r"```(\w+)\n(.*?)```", recipe, re.DOTALL))
    (tmp_path / "recipe.toml").write_text(blocks["toml"])
    ((name, lane),) = load_settings(tmp_path / "recipe.toml").lanes.items()
    rig = Rig(**tomllib.loads(blocks["toml"])["lanes"][name])
    if lane.intake:
        rig.plain(re.sub("[+#]", "hall", lane.intake[0].topic), b"ON")
    else:
        assert rig.one(**json.loads(blocks["json"]))["status"] == "accepted"
    if lane.pool:
        rig.one(channel="acks", op="ready", worker="w")
    rig.wait("100ms")
    assert len(rig.sent["a/dispatch/worker/w" if lane.pool else "a/dispatch"]) == 1
    assert rig.alarms() == []


async def test_api_worker(broker, tmp_path):
    async with service_for("api_worker", broker, tmp_path):
        lines = await run("api_worker", broker)
    shipped = [f"order-{n} is shipped" for n in (1, 2, 3)]
    assert lines == [*shipped, "order-4 has failed: 404 Not Found"]


async def test_station(broker, tmp_path):
    async with service_for("station", broker, tmp_path):
        assert await run("station", broker) == [
            "hinge cannot be promised before pulse 3",
            "pulse 0: drill the bracket",
            "pulse 1: drill the flange",
            "pulse 2: drill the hinge",
            "pulse 3: drill the housing",
        ]
