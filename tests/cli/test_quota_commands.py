"""Named costs, group patterns, preferences and real costs, from the command line."""

import asyncio
import tempfile
from pathlib import Path

import pytest

from streamsched.cli import main
from streamsched.cli.command_handler import run_command
from streamsched.cli.limit_options import read_cost
from streamsched.client import Assignment, Client
from tests.cli.terminal import STREAMSCHED, on_terminal
from tests.support.service import ServiceProcess


@pytest.fixture
def acked(service, command):
    return lambda line, **expected: command(line, "--lane", "acked", **expected)


def sent(acked):
    return [job["id"] for job in acked("list --state awaiting_ack")]


@pytest.mark.parametrize(
    "text", ["input=12,output=0", " input = 12\noutput=0\n", '{"input": 12, "output": 0}']
)
def test_a_named_cost_is_pairs_or_json(text):
    assert read_cost(text) == {"input": 12, "output": 0}


@pytest.mark.parametrize("text", ["", "1.5", "-1", "a=1,a=2", "a=1,b", "a=1,200", "1=2", "{", "{}"])
def test_a_bad_cost_is_refused(text, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["submit", f"--cost={text}"])
    assert "argument --cost: " in capsys.readouterr().err


def test_named_costs_are_limited_and_an_answer_corrects_them(acked, broker):
    acked("configure --machines 9 --cost-rate input=100/50 --cost-rate output=10/50")
    acked("submit --id a --deadline 90 --cost input=1,output=10")
    acked("submit --id b --deadline 99 --cost input=1 --cost output=8")
    acked("advance 1")
    assert sent(acked) == ["a"]
    with on_terminal("list", "acked", "--broker", broker.url) as screen:
        pass
    assert "cost input=1,output=8" in screen.text
    acked("ack a --cost output=2")
    acked("advance 2")
    assert sent(acked) == ["b"]


def test_patterns_and_preferences(acked):
    acked("configure --machines 9 --group-max-unacked 1 --group-max-unacked paid-*=2")
    for name in ("free-1a", "free-1b", "paid-1a", "paid-1b", "paid-1c"):
        acked(f"submit --id {name} --group {name[:-1]} --deadline 90")
    acked("advance 1")
    assert sent(acked) == ["free-1a", "paid-1a", "paid-1b"]
    acked("cancel --all")

    acked("configure --machines 1 --group-max-unacked none --no-patterns --prefer priority")
    acked("submit --id bulk --deadline 50")
    acked("submit --id urgent --deadline 90 --priority 9")
    acked("advance 2")
    assert sent(acked) == ["urgent"]
    assert "slots" in acked("configure --group-rate paid-*=2/1s", code=1)[0]["detail"]
    for unclear in ("", "--group-max-unacked many", "--no-patterns --group-rate a=1/1"):
        acked(f"configure {unclear}", code=2)


def test_configure_says_when_the_slot_binds(service, command, broker):
    with on_terminal("configure", "--rate", "300/1s", "--broker", broker.url) as screen:
        pass
    assert screen.text.startswith("ok: ") and "only 50" in screen.text
    flags = "--rate", "5/calendar day", "--timezone", "Asia/Tokyo", "--count-from", "dispatch"
    assert "detail" not in command("configure", *flags)[0]
    assert "timezone: must name" in command("configure --timezone Tokyo", code=1)[0]["detail"]


async def test_a_command_gives_its_real_cost(mosquitto, tmp_path):
    config = '[lanes.default]\npool = true\nmax_attempts = 1\ncost_rate = {input = "1000/1h"}'
    (temporary := tmp_path / "tmp").mkdir()
    script = 'read cost code; echo "$cost" > "$JOB_COST_FILE"; exit $code'
    words = ["env", f"TMPDIR={temporary}", *STREAMSCHED, "worker", "--broker", mosquitto.url]
    async with ServiceProcess(tmp_path, config, mosquitto.url), Client(mosquitto.url) as client:
        worker = await asyncio.create_subprocess_exec(
            *words, "--", "sh", "-c", script, stderr=asyncio.subprocess.PIPE
        )
        try:
            payloads = ["input=7 0", "20 1", "lots 0"]
            jobs = (
                {"payload": each, "cost": {"input": 300}, "deadline_in": 60} for each in payloads
            )
            calls = asyncio.gather(*(client.call(**job) for job in jobs), return_exceptions=True)
            assert [outcome is None for outcome in await calls] == [True, False, True]
            assert (await client.status()).limits[0].used == 7 + 20 + 300
        finally:
            worker.terminate()
            _, errors = await worker.communicate()
    assert errors.count(b"worker.cost_ignored") == 1 and not list(temporary.iterdir())


async def test_a_command_runs_where_no_temporary_file_can_be_made(monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "gone"))
    job = Assignment.model_construct(id="a", attempt=1, payload=None)
    assert Path(await run_command(["sh", "-c", "echo $JOB_COST_FILE"], job)).name == "null"
