"""The pages on the client and on workers, followed as they are printed."""

import asyncio
import os
import shlex
import subprocess
import sys
from contextlib import asynccontextmanager, contextmanager

import pytest
from aiohttp import web
from aiohttp.test_utils import RawTestServer

from streamsched.client import Client, JobError
from tests.support.service import ServiceProcess
from tests.test_docs import blocks, promised

SERVE, *WORKERS_COMMANDS = blocks("docs/workers.md", "sh")
GREET, PROGRAM, *HANDLERS = blocks("docs/workers.md", "python")


@pytest.fixture(autouse=True)
def terminal(mosquitto, tmp_path, monkeypatch):
    monkeypatch.setenv("STREAMSCHED_BROKER", mosquitto.url)
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    monkeypatch.chdir(tmp_path)


def words(command):
    return [sys.executable, "-m", *shlex.split(command)]


@contextmanager
def started(command):
    with subprocess.Popen(words(command)) as process:
        try:
            yield
        finally:
            process.kill()


@asynccontextmanager
async def first_pool(folder):
    (folder / "tasks.py").write_text("\n".join([GREET, *HANDLERS]))
    (folder / "worker.py").write_text(PROGRAM)
    url = os.environ["STREAMSCHED_BROKER"]
    async with ServiceProcess(folder, "", url, flags=SERVE.split()[2:]), Client() as client:
        yield client


@pytest.mark.slow
async def test_the_client_snippets_can_be_pasted_into_the_interpreter(mosquitto, tmp_path):
    (config,), (commands,) = blocks("docs/client.md", "toml"), blocks("docs/client.md", "sh")
    tasks, *snippets, standalone = blocks("docs/client.md", "python")
    (tmp_path / "tasks.py").write_text(tasks)

    def paste(*pasted):
        console = subprocess.run(
            words("asyncio"),
            input="\n".join([*pasted, ""]),
            capture_output=True,
            text=True,
            timeout=90,
        )
        assert "Error" not in console.stderr + console.stdout, console
        lines = iter(console.stdout.splitlines())
        for said in (said for snippet in pasted for said in promised(snippet)):
            assert any(line.endswith(said) for line in lines), (said, console.stdout)

    async with ServiceProcess(tmp_path / "service", config, mosquitto.url):
        with started(commands.splitlines()[1]):
            paste(*snippets, standalone)


@pytest.mark.slow
async def test_each_way_to_run_a_worker(tmp_path):
    function, submit, command = WORKERS_COMMANDS
    async with first_pool(tmp_path) as client:
        for worker, result in [(function, "Hello, world"), (command, "WORLD"), ("worker", "WORLD")]:
            with started(worker):
                assert result in subprocess.check_output(words(submit), text=True, timeout=90)
            while (await client.status()).pool.capacity:
                await asyncio.sleep(0.02)


@pytest.mark.slow
async def test_the_handlers(tmp_path):
    statuses = [429, 503, 200, 404]

    async def reply(_):
        return web.Response(status=statuses.pop(0), text="page", headers={"Retry-After": "0"})

    async with first_pool(tmp_path) as client, RawTestServer(reply) as server:
        await client.configure(cost_rate={"output": "1000/1h"})
        job = {"deadline_in": "1m", "cost": {"output": 100}}
        with started("streamsched worker tasks:shorten"):
            assert await client.call(payload="a b c d e f g", **job) == "a b c d e"
        while (status := await client.status()).pool.capacity:
            await asyncio.sleep(0.02)
        assert status.limits[-1].used == 5
        with started("streamsched worker tasks:fetch"):
            assert await client.call(payload=str(server.make_url("/")), **job) == "page"
            with pytest.raises(JobError, match="HTTP 404"):
                await client.call(payload=str(server.make_url("/")), **job)
