"""A real Home Assistant process, driven through its REST API."""

import asyncio
import os
import subprocess
from contextlib import asynccontextmanager
from pathlib import Path

import aiohttp
import pytest

from streamsched.embedded.nats_server import dying_with_parent
from tests.support.brokers import free_port
from tests.support.waiting import until

HERE = Path(__file__).resolve().parent
INSTALLED = HERE.parents[1] / ".venv/home-assistant/bin/python"
PYTHON = Path(os.environ.get("HOME_ASSISTANT_PYTHON", INSTALLED))


class Hass:
    def __init__(self, http):
        self._http = http

    async def call(self, service, entity_id, **data):
        path = f"/api/services/{service.replace('.', '/')}"
        async with self._http.post(path, json={"entity_id": entity_id, **data}) as answer:
            assert answer.status == 200, await answer.text()

    async def states(self):
        """Each entity's attributes, with its state among them."""
        async with self._http.get("/api/states") as answer:
            listed = await answer.json()
        return {each["entity_id"]: each["attributes"] | {"state": each["state"]} for each in listed}

    async def shows(self, wanted):
        """Wait until each entity has this state or these attributes, or with None is gone."""
        for _ in range(600):
            states = await self.states()
            wrong = {
                name: states.get(name)
                for name, want in wanted.items()
                if not _is_shown(want, states.get(name))
            }
            if not wrong:
                return states
            await asyncio.sleep(0.1)
        raise AssertionError(wrong)


def _is_shown(want, state):
    if want is None or state is None:
        return want is state
    return ({"state": want} if isinstance(want, str) else want).items() <= state.items()


@asynccontextmanager
async def home_assistant(folder, mqtt_port):
    if not PYTHON.exists():
        pytest.skip("Home Assistant is not installed; .ci/run shows how")
    folder.mkdir()
    port, log, token = free_port(), folder / "log", folder / "token"
    arguments = map(str, [PYTHON, "-I", HERE / "hass_main.py", folder, port, mqtt_port])
    with log.open("w") as output:
        process = subprocess.Popen(dying_with_parent(*arguments), stdout=output, stderr=output)
    try:
        await until(lambda: token.exists() or process.poll() is not None, timeout=120)
        assert token.exists(), log.read_text()
        headers = {"Authorization": f"Bearer {token.read_text()}"}
        async with aiohttp.ClientSession(f"http://127.0.0.1:{port}", headers=headers) as http:
            yield Hass(http)
    finally:
        process.kill()
        process.wait()
        print(said := log.read_text())
    assert "beyond loopback" not in said
    # It complains in this way of an announcement that it cannot use.
    assert "homeassistant.components.mqtt" not in said
