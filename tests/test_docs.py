"""Each snippet runs as printed, and must print what its comment says."""

import ast
import asyncio
import inspect
import json
import os
import re
import subprocess
from contextlib import asynccontextmanager
from pathlib import Path

import pytest
from pydantic import TypeAdapter

from streamsched.cli import main
from streamsched.client import Client
from streamsched.protocol import messages
from streamsched.protocol.limits import Limits
from streamsched.protocol.parsing import read_request
from streamsched.service import Settings, load_settings
from streamsched.settings.lanes import LaneSettings
from tests.support.brokers import find_program
from tests.support.service import ServiceProcess

ROOT = Path(__file__).resolve().parents[1]


def blocks(page, language):
    found = re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    assert found
    return found


def promised(snippet):
    return re.findall(r"print.*  # (.*)", snippet)


async def run(snippet):
    printed = []
    code = compile(snippet, "snippet", "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT)
    names = {"print": lambda value: printed.append(str(value))}
    if code.co_flags & inspect.CO_COROUTINE:
        await eval(code, names)
    else:
        await asyncio.to_thread(eval, code, names)
    return printed


@asynccontextmanager
async def running(snippet):
    task = asyncio.create_task(run(snippet))
    try:
        yield task
    finally:
        task.cancel()
        await asyncio.wait([task])


@pytest.mark.parametrize("first", ["producer", "worker"])
async def test_the_readme_example_works_in_either_order(first, broker, tmp_path, monkeypatch):
    monkeypatch.setenv("STREAMSCHED_BROKER", broker.url)
    (command,) = (each for each in blocks("README.md", "sh") if " serve " in each)
    producer, worker = blocks("README.md", "python")
    service = ServiceProcess(tmp_path, "", broker.url, flags=command.split()[3:])
    one, other = (producer, worker) if first == "producer" else (worker, producer)
    async with service, Client() as client, running(one) as earlier:
        while not ((status := await client.status()).pending or status.pool.workers):
            assert not earlier.done(), earlier.result()
        async with running(other) as later:
            assert await (earlier if first == "producer" else later) == promised(producer)


def test_library_snippets(capsys):
    for snippet in blocks("docs/library.md", "python"):
        exec(snippet, {})
        assert capsys.readouterr().out.splitlines() == promised(snippet)


async def test_the_mosquitto_commands(tmp_path):
    find_program("mosquitto_sub")
    subscribe, publish = (each for each in blocks("README.md", "sh") if "mosquitto_" in each)
    async with ServiceProcess(tmp_path) as service:
        # The clients read default options from here, so the commands need no change of port.
        for client in ("mosquitto_sub", "mosquitto_pub"):
            (tmp_path / client).write_text(f"-p {service.url.rpartition(':')[2]}\n")
        env = {**os.environ, "XDG_CONFIG_HOME": str(tmp_path)}
        listener = await asyncio.create_subprocess_shell(subscribe, env=env, stdout=subprocess.PIPE)
        heard = asyncio.create_task(listener.communicate())
        while not heard.done():
            subprocess.run(publish, shell=True, env=env, check=True)
            await asyncio.wait([heard], timeout=0.5)
    assert json.loads(heard.result()[0])["payload"] == "hello"


def test_the_check_command(monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    (command,) = (each for each in blocks("README.md", "sh") if " check " in each)
    assert main(command.split()[2:]) == 1
    assert "Why: 5 jobs" in capsys.readouterr().out


def test_the_protocol_examples_are_valid():
    kinds = messages.Receipt | messages.WorkerMessage | messages.Overload | messages.Outcome
    pages = ("protocol", "limits", "devices", "pools", "results")
    for block in (each for page in pages for each in blocks(f"docs/{page}.md", "json")):
        for text in re.split(r"\n(?=\{)", block):
            if "type" in (example := json.loads(text)):
                TypeAdapter(kinds).validate_json(text, extra="forbid")
            elif "estimate" in example:
                messages.PoolStatus.model_validate_json(text, extra="forbid")
            else:
                from_worker = example.keys() & {"status", "worker"}
                read_request(example, "acks" if from_worker else "jobs", Limits())


def test_the_configuration_examples_load_together(tmp_path):
    pages = ("configuration", "limits", "devices", "pools")
    tables = (each for page in pages for each in blocks(f"docs/{page}.md", "toml"))
    (tmp_path / "s.toml").write_text("".join(tables))
    assert len(load_settings(tmp_path / "s.toml").lanes["radio"].blackouts) == 2


def test_every_setting_is_documented():
    text = "".join(page.read_text() for page in (ROOT / "docs").glob("*.md"))
    fields = Settings.model_fields | LaneSettings.model_fields | Limits.model_fields
    keys = {field.alias or name for name, field in fields.items()} - {
        "lanes",
        "templates",
        "limits",
    }
    assert {key for key in keys if not re.search(f"`{key}[` ]", text)} == set()


def test_every_link_leads_somewhere():
    for page in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), (page.name, path)
            if anchor:
                headings = re.findall(r"(?m)^#+ (.*)", target.read_text().lower().replace("`", ""))
                assert anchor in [each.replace(" ", "-") for each in headings], (page.name, anchor)
