import asyncio
import io
import json
import signal
import subprocess
import time

import pytest

from streamsched.cli import main
from streamsched.cli.output import describe_result
from streamsched.client import Client
from streamsched.protocol.messages import Result
from tests.cli.terminal import STREAMSCHED, on_terminal
from tests.support.service import tapped
from tests.support.waiting import until


def test_each_request_command(service, command, monkeypatch):
    def one(line, *more, code=0):
        (result,) = command(line, *more, code=code)
        return result

    accepted = one("submit --lane strict --id 007 --release 1 --deadline 2 --key k --priority 3")
    assert accepted == {"status": "accepted", "id": "007", "release_slot": 1, "deadline_slot": 2}
    assert one("submit --lane strict --release 1 --deadline 2", code=1)["reason"] == "infeasible"
    assert one("submit --lane strict --release 1 --deadline 2 --dry-run", code=1)["fits"] is False
    assert one("submit --lane strict --deadline 5 --dry-run")["fits"] is True
    assert one("amend 007 --lane strict --deadline-in 7")["deadline_slot"] == 7
    assert one("submit --lane strict --deadline 7 --key k")["replaced"] == "007"
    assert one("lookup 007 --lane strict")["state"] == "replaced"
    assert one("submit --lane strict --id tick --every 10 --offset 4")["state"] == "recurring"
    assert one("cancel tick --lane strict")["state"] == "cancelled"
    assert one("cancel nobody --lane strict", code=1)["reason"] == "unknown_job"
    assert one("submit --lane strikt --deadline 1", code=1)["reason"] == "unknown_lane"

    overridden = one(
        "submit --lane acked --deadline-in 9", '{"id": "a", "deadline": 3, "ref": "r"}'
    )
    assert (overridden["deadline_slot"], overridden["ref"]) == (9, "r")
    assert one("advance 1 --lane acked")["now"] == 1
    assert one("ack a failed --attempt 1 --detail jam --lane acked")["state"] == "pending"
    assert one("ack a --lane acked")["state"] == "done"

    piped = b'\xef\xbb\xbf{"deadline": 5}\r\n[{"deadline": 6}, {"dedline": 7}]\n'
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(piped)))
    results = command("submit --lane manual", code=1)
    assert [result["status"] for result in results] == ["accepted", "accepted", "rejected"]

    def shown(**expected):
        """The retained status follows a request by a moment."""
        deadline = time.monotonic() + 30
        while not expected.items() <= one("status --lane default")["lanes"][0].items():
            assert time.monotonic() < deadline

    one("configure --machines 2 --slot 50ms")
    one("pause --resume-in 1h")
    shown(machines=2, slot_ns=50_000_000, paused=True, node="main")
    one("resume")
    shown(paused=False)
    assert command("status --lane defualt", code=2) == []
    assert "did you mean default" in command.output.err

    service.process.terminate()
    service.process.wait()
    assert one("status", code=1)["online"] is False
    assert "offline" in command.output.err
    assert command("lookup a --timeout 1", code=2) == []
    assert "service is offline" in command.output.err


async def test_watch_and_status_in_a_pipe_and_a_terminal(service, broker):
    watch = ["watch", "--broker", broker.url]
    piped = await asyncio.create_subprocess_exec(
        *STREAMSCHED, *watch, "--all-lanes", stdout=subprocess.PIPE, stderr=subprocess.PIPE
    )
    hostile = "a\x1b]0;title\x07[bold]\n"
    try:
        with on_terminal(*watch, "--lane", "split") as screen:
            assert b"watching" in await piped.stderr.readline()
            await until(lambda: "watching" in screen.text)
            async with Client(broker.url, lane="split") as client, tapped(broker.url) as tap:
                await tap.send("split", {"type": "novelty", "time": 5}, "alarms")
                jobs = [
                    {"id": name, "deadline": 1, "payload": hostile} for name in (hostile, "b", "c")
                ]
                await client.submit_many(jobs)
                await client.advance(1)
                await client.submit_many([{"deadline": 2}] * 3)
                await client.status()
            events = [json.loads(await piped.stdout.readline()) for _ in range(6)]
            await until(lambda: screen.text.count("overloads") == 2)
            screen.process.send_signal(signal.SIGINT)
    finally:
        piped.terminate()
        await piped.communicate()
    assert (screen.process.returncode, piped.returncode) == (0, 0)
    kinds = sorted(event["type"] for event in events)
    assert kinds == ["dispatch", "dispatch", "missed", "novelty", "overload", "overload"]
    assert r"dispatch  a\x1b]0;title\x07[bold]\n" in screen.text
    assert 'Job "c" missed its deadline at slot 1' in screen.text
    assert "\x1b" not in screen.text and "\x07" not in screen.text

    with on_terminal("status", "--broker", broker.url) as screen:
        pass
    rows = [line.split() for line in screen.text.splitlines()]
    assert ["split", "main", "overloaded", "manual", "at", "1", "2", "3", "2", "1"] in rows
    assert "node main: online" in screen.text and "split: 1 will miss: 3 jobs" in screen.text


def test_a_result_in_words_stays_text():
    result = Result(status="accepted", id="\x1b[2J", release_slot=1, deadline_slot=3, replaced="\r")
    assert (
        describe_result(result) == r"accepted \x1b[2J: release slot 1, deadline slot 3; replaces \r"
    )


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["submit", "jobs.json"], "not JSON"),
        (["submit", "[1]"], "must be a JSON object"),
        (["submit", "--id", "a", "[{}, {}]"], "--id names one job"),
        (["submit", "--every", "1s", "{}"], "--every needs --id"),
        (["submit", "--offset", "1s", "{}"], "--offset needs --every"),
        (["submit", "--dry-run", '{"op": "cancel", "id": "a"}'], "--dry-run is for jobs"),
        (["submit", "--payload", '{"on": tru}'], "not valid JSON"),
        (["amend", "a"], "say what to change"),
        (["resume", "--lane", "a/#"], "lane: must be"),
        (["resume", "--timeout", "nan"], "not a number above 0"),
        (["resume", "--password", "x"], "unrecognized"),
        (["resume", "--broker", "http://x"], "--broker"),
    ],
)
def test_mistakes_are_explained_before_connecting(words, cause, capsys):
    try:
        code = main(words)
    except SystemExit as stop:
        code = stop.code
    assert code == 2
    assert cause in capsys.readouterr().err
