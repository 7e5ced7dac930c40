"""The example flow, on real Node-RED."""

import json
import re
import subprocess
from contextlib import contextmanager
from pathlib import Path

import aiohttp
import pytest

from tests.support.brokers import find_program, free_port
from tests.support.packages import from_npm
from tests.support.service import ServiceProcess
from tests.support.waiting import until

pytestmark = pytest.mark.slow

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
NODE_RED = "node-red@4.1.18"


@pytest.fixture(scope="module")
def program(request):
    folder = from_npm(request.config.cache, NODE_RED)
    return [find_program("node"), folder / "node_modules/node-red/red.js"]


@contextmanager
def running(program, folder, broker_url):
    """Runs the flow, with only its broker's port changed. Gives the editor's URL and the log."""
    folder.mkdir()
    flow = (EXAMPLES / "node_red.json").read_text()
    assert flow.count('"1883"') == 1
    (folder / "flows.json").write_text(flow.replace('"1883"', f'"{broker_url.rpartition(":")[2]}"'))
    settings = {
        "uiHost": "127.0.0.1",
        "uiPort": (port := free_port()),
        "flowFile": "flows.json",
        "telemetry": {"enabled": False, "updateNotification": False},
        "externalModules": {"autoInstall": False, "palette": {"allowInstall": False}},
    }
    (folder / "settings.js").write_text(f"module.exports = {json.dumps(settings)}")
    command = [
        *program,
        "--no-telemetry",
        "--userDir",
        folder,
        "--settings",
        folder / "settings.js",
    ]
    with (
        (log := folder / "log").open("w") as output,
        subprocess.Popen(command, stdout=output, stderr=output) as process,
    ):
        try:
            yield f"http://127.0.0.1:{port}", log
        finally:
            process.kill()
            print(log.read_text())


@pytest.mark.parametrize("embedded", [True, False], ids=["embedded", "mosquitto"])
async def test_the_flow_submits_jobs_and_hears_alarms(program, tmp_path, request, embedded):
    url = None if embedded else request.getfixturevalue("mosquitto").url
    async with ServiceProcess(tmp_path, (EXAMPLES / "node_red.toml").read_text(), url) as service:
        with running(program, tmp_path / "node-red", service.url) as (editor, log):

            def shown(node, pattern="(.*)"):
                return re.findall(rf"\[debug:{node}\] {pattern}\n", log.read_text())

            def ended():
                return shown("dispatches", "open (.*)") + shown("alarms", "missed (.*)")

            await until(lambda: "the service is online" in shown("service"), timeout=120)
            async with aiohttp.ClientSession(raise_for_status=True) as http:
                await http.post(f"{editor}/inject/water")  # as the editor's button does
            await until(lambda: len(ended()) >= 6)
            assert sorted(ended()) == ["beans", "herbs", "lawn", "leeks", "peas", "roses"]
            assert shown("receipts") == [", ".join(["accepted"] * 6)]
            assert "lawn" in shown("dispatches", "open (.*)")
            assert shown("alarms")[0].startswith("warning")
            foreseen = sum(map(int, shown("alarms", "warning: (.*) more will miss")))
            assert foreseen == len(shown("alarms", "missed (.*)")) > 0
            assert "[error]" not in log.read_text()
