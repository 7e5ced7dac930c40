"""The example worker, on real MQTT.js."""

import shutil
import subprocess
from contextlib import ExitStack, asynccontextmanager
from pathlib import Path

import pytest

from tests.support.brokers import Proxy, find_program
from tests.support.packages import from_npm
from tests.support.service import ServiceProcess, tapped
from tests.support.waiting import until

pytestmark = pytest.mark.slow

EXAMPLE = Path(__file__).resolve().parents[1] / "examples/pool_worker.mjs"
MQTT_JS = "mqtt@5.17.0"
LANE = "default"
HOUR = 3600


class Scene:
    def __init__(self, folder, service, tap, stack):
        self.service, self.tap = service, tap
        self._folder, self._stack = folder, stack

    def start_worker(self, capacity, url=None):
        command = [find_program("node"), EXAMPLE.name, url or self.service.url, LANE, str(capacity)]
        with (self._folder / "output").open("a") as output:
            process = subprocess.Popen(command, cwd=self._folder, stdout=output)
        self._stack.enter_context(process)
        self._stack.callback(process.kill)
        return process

    def printed(self, word):
        lines = (self._folder / "output").read_text().splitlines()
        return [line.split()[1] for line in lines if line.startswith(word)]

    def said(self, **fields):
        items = self.tap.on(LANE, "acks")
        return [item for item in items if fields.items() <= item.items()]

    async def submit(self, **seconds):
        common = {"deadline_in": "1h", "reply_to": "test"}
        jobs = [{"id": id, "payload": {"seconds": s}, **common} for id, s in seconds.items()]
        assert {each["status"] for each in await self.tap.ask(LANE, *jobs)} == {"accepted"}

    async def results(self, number):
        return {each["id"]: each for each in await self.tap.wait(LANE, "results/test", number)}


@pytest.fixture
def scene(request, tmp_path):
    (tmp_path / "node_modules").symlink_to(from_npm(request.config.cache, MQTT_JS) / "node_modules")
    shutil.copy(EXAMPLE, tmp_path)

    @asynccontextmanager
    async def set_up(lease, url=None):
        config = f'lanes.{LANE} = {{ pool = true, lease = "{lease}" }}'
        async with ServiceProcess(tmp_path, config, url) as service, tapped(service.url) as tap:
            with ExitStack() as stack:
                yield Scene(tmp_path, service, tap, stack)

    return set_up


async def test_it_answers_jobs_and_obeys_a_cancellation(scene):
    async with scene("1m") as it:
        await it.submit(endless=HOUR, good=0, bad="many")
        it.start_worker(capacity=1)
        await until(lambda: it.printed("started"))
        await it.tap.ask(LANE, {"op": "cancel", "id": "endless"})
        results = await it.results(3)
        await until(lambda: it.printed("cancelled") == ["endless"])
    assert results["good"]["result"] == {"slept": 0}
    assert it.said(id="good", status="done", cost=0)
    assert (results["bad"]["reason"], results["bad"]["attempt"]) == ("final", 1)
    assert "must be a number" in results["bad"]["detail"]


async def test_it_keeps_a_job_past_its_lease_and_finishes_it_before_it_stops(scene):
    async with scene("2s") as it:
        await it.submit(long=5, next=0)
        worker = it.start_worker(capacity=1)
        await until(lambda: it.printed("started"))
        worker.terminate()
        await until(lambda: worker.poll() is not None and it.said(op="leave"))
        results = await it.results(1)
        (waiting,) = await it.tap.ask(LANE, {"op": "lookup", "id": "next"})
    assert worker.returncode == 0
    assert (results["long"]["state"], results["long"]["attempt"]) == ("done", 1)
    assert it.printed("started") == ["long"] and waiting["state"] == "pending"


async def test_a_lost_dispatch_returns_and_a_running_job_stays(scene, mosquitto):
    async with scene("15s", mosquitto.url) as it:
        with Proxy(mosquitto.port) as proxy:
            it.start_worker(capacity=2, url=proxy.url)
            await it.submit(running=HOUR)
            await until(lambda: it.printed("started"))
            name = it.said(op="ready")[0]["worker"]
            proxy.silence()
            await it.submit(lost=0)
            await until(lambda: b'"lost"' in b"".join(_sent_to(it, name)))
            proxy.cut()
            await until(lambda: it.said(op="ready", capacity=0))  # its last will
            proxy.restore()
            results = await it.results(1)
    assert (results["lost"]["state"], results["lost"]["attempt"]) == ("done", 2)
    assert it.printed("started") == ["running", "lost"]


def _sent_to(it, worker):
    return it.tap.heard[f"streamsched/{LANE}/dispatch/worker/{worker}"]
