import asyncio
import json
from pathlib import Path

from tests.client.support import run_python
from tests.support.service import ServiceProcess, tapped
from tests.support.waiting import until

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"


def service_for(name, broker, folder):
    return ServiceProcess(folder, (EXAMPLES / f"{name}.toml").read_text(), broker.url)


async def run(name, broker):
    return (await asyncio.to_thread(run_python, EXAMPLES / f"{name}.py", broker.url)).splitlines()


async def test_lamps(broker, tmp_path):
    topics = ["zigbee2mqtt/hall/set", "zigbee2mqtt/kitchen/set"]
    async with service_for("lamps", broker, tmp_path), tapped(broker.url, *topics) as tap:
        lines = await run("lamps", broker)
        await until(lambda: all(tap.heard[topic] for topic in topics))
    assert sum("in place of" in line for line in lines) == 2
    levels = [[json.loads(body)["brightness"] for body in tap.heard[topic]] for topic in topics]
    assert levels == [[200], [254]]


async def test_api_worker(broker, tmp_path):
    async with service_for("api_worker", broker, tmp_path):
        lines = await run("api_worker", broker)
    assert "order-2 sent on attempt 1" not in lines
    orders = [f"order-{n}" for n in range(1, 5)]
    assert sorted(line.split()[0] for line in lines if "sent" in line) == orders
    assert [line for line in lines if " is " in line] == [f"{order} is done" for order in orders]


async def test_station(broker, tmp_path):
    async with service_for("station", broker, tmp_path):
        assert await run("station", broker) == [
            "hinge cannot be promised before pulse 3",
            "pulse 0: drill the bracket",
            "pulse 1: drill the flange",
            "pulse 2: drill the hinge",
            "pulse 3: drill the housing",
        ]
