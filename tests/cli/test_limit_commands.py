"""Rates, holds and requests without ids, from the command line."""

import pytest

from streamsched.cli import main
from tests.cli.terminal import on_terminal


def test_limits_and_holds(service, command, broker):
    def run(line, *more, **expected):
        return command(line, *more, "--lane", "acked", **expected)

    run("configure --rate 5/10 --rate 9/100 --cost-rate 100/10 --group-rate 1/1")
    run("configure --group-rate none --machines 100000")
    run("submit --id a --deadline 90 --cost 60 --group g")
    run("submit --id b --deadline 99 --cost 1")
    run("amend b --cost 50")
    run("advance 1")
    assert [(job["id"], job["state"], job["cost"]) for job in run("list")] == [
        ("a", "awaiting_ack", 60),
        ("b", "pending", 50),
    ]
    with on_terminal("status", "--lane", "acked", "--broker", broker.url) as screen:
        pass
    lines = screen.text.splitlines()
    assert lines[-5].split()[6] == "any"
    assert lines[-4:] == [
        "acked: rate 5/10: 1 of 5 used",
        "acked: rate 9/100: 1 of 9 used",
        "acked: cost_rate 100/10: 60 of 100 used",
        "acked: the next job waits for cost_rate 100/10, until slot 10",
    ]

    run("ack a failed --retry-in 50 --hold lane")
    run("resume")
    run("advance 20")
    assert run("lookup b")[0]["state"] == "pending"
    run("resume --holds")
    run("advance 21")
    assert "awaiting_ack" in [job["state"] for job in run("list")]
    assert "rate:" in run("configure --rate fast", code=1)[0]["detail"]


def test_without_ids(service, command, broker):
    def run(line, *more, **expected):
        return command(line, *more, "--lane", "manual", **expected)

    run("submit --id late --deadline 0")
    assert run("submit --id late --deadline 9")[0]["status"] == "duplicate"
    assert run("submit --id late --deadline 9 --rerun")[0]["status"] == "accepted"
    run("submit --deadline 9", '[{"key": "k"}, {"group": "g"}, {"group": "g"}]')
    run("submit --deadline 9 --priority 2 --id", "x\x1b[2J")
    assert run("cancel --key k")[0]["cancelled"] == 1
    assert run("cancel --group g")[0]["cancelled"] == 2
    with on_terminal("list", "--lane", "manual", "--broker", broker.url) as screen:
        pass
    assert screen.text.splitlines() == [
        "late: pending; release slot 0, deadline slot 9",
        r"x\x1b[2J: pending; release slot 0, deadline slot 9; priority 2",
    ]
    assert run("cancel --all")[0]["cancelled"] == 2
    assert run("list") == []
    assert command("list --lane nowhere", code=2) == []

    (series,) = command("submit --id tea --timezone Asia/Tokyo --cron", "0 16 * * *")
    assert series["state"] == "recurring"
    (old,) = command("submit --sent-at 1600000000 --deadline-in 2s")
    assert old["deadline"] == "2020-09-13T12:26:42Z"
    for flag, setting in [("--retain", "forward_retain"), ("--qos 0", "forward_qos0")]:
        (refused,) = command(f"submit --deadline-in 9 --forward-to lamps/a {flag}", code=1)
        assert setting in refused["detail"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("submit --cron @ {}", "--cron needs --id"),
        ("submit --timezone UTC {}", "--timezone needs --cron"),
        ("submit --rerun --deadline 9", "--rerun needs --id"),
        ("ack a --retry-in 5", "are for a failure"),
    ],
)
def test_flags_that_do_not_go_together(line, cause, capsys):
    assert main(line.split()) == 2
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize("line", ["cancel", "cancel a --all", "cancel --key k --group g"])
def test_cancel_takes_exactly_one_choice(line, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(line.split())
    assert "argument" in capsys.readouterr().err
