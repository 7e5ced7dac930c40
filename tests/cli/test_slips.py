"""A command that is typed a little wrongly works, or says why it does not."""

import pytest

from streamsched.cli import main
from streamsched.protocol.cron import first_time
from streamsched.protocol.instants import parse_instant
from streamsched.protocol.times import format_instant


def test_a_lane_may_be_a_bare_word(service, command):
    command("submit --lane manual --id a --deadline 5")
    assert [job["id"] for job in command("list manual")] == ["a"]
    command("pause manual")
    command("advance 2 --lane manual")
    assert command("lookup a --lane manual")[0]["state"] == "pending"
    command("resume manual")
    command("advance 3 --lane manual")
    assert command("lookup a --lane manual")[0]["slot"] == 2
    assert [lane["lane"] for lane in command("status manual")[0]["lanes"]] == ["manual"]
    assert command("pause manaul", code=1)[0]["reason"] == "unknown_lane"


@pytest.mark.parametrize(
    ("line", "why"),
    [
        ("pause a --lane b", "two lanes are named"),
        ("pause --lane b a", "two lanes are named"),
        ("watch a --all-lanes", "not both"),
        ("--lane a pause", "flags go after the command"),
        ("serve lanes.toml", "--config FILE"),
    ],
)
def test_an_unclear_command_is_refused(capsys, line, why):
    try:
        code = main(line.split())
    except SystemExit as stop:
        code = stop.code
    assert code == 2 and why in capsys.readouterr().err


def test_the_doctor_looks_for_a_lane_only_if_one_is_named(service, command):
    assert "lane" not in [each["check"] for each in command("doctor")]
    assert command("doctor --lane manual")[-1]["seen"] == "node main runs lane manual"
    assert "did you mean manual?" in command("doctor --lane manaul", code=1)[-1]["seen"]
    config = service.folder / "streamsched.toml"
    assert "a template" in command("doctor --lane device-1 --config", config)[-1]["seen"]


def test_replay_takes_the_json_of_a_lane(service, command, tmp_path, caplog):
    (file := tmp_path / "jobs.json").write_text('{"deadline_in": "1m", "key": "k"}')
    assert command("replay", file)[0]["dispatched"] == 1
    assert "not used: key" in caplog.text


def cron_times(line, after, count, zone="UTC"):
    at, times = parse_instant(after, "after"), []
    for _ in range(count):
        times.append(format_instant(at := first_time(line, zone, at + 1))[:19])
    return times


@pytest.mark.parametrize(
    ("line", "first"),
    [
        ("@hourly", "2030-03-13T11:00:00"),
        ("@daily", "2030-03-14T00:00:00"),
        (" @Midnight ", "2030-03-14T00:00:00"),
        ("@weekly", "2030-03-17T00:00:00"),
        ("@monthly", "2030-04-01T00:00:00"),
        ("@yearly", "2031-01-01T00:00:00"),
        ("15 16 * * * *", "2030-03-13T11:16:15"),
    ],
)
def test_cron_takes_names_and_leading_seconds(line, first):
    assert cron_times(line, "2030-03-13T10:30:00Z", 1) == [first]


@pytest.mark.parametrize(
    ("line", "why"),
    [
        ("@reboot", "are @hourly, @daily"),
        ("@every 5m", "give a period"),
        ("CRON_TZ=UTC 0 0 * * *", "as timezone"),
        ("0 0 12 ? * 2", "Sunday is 0"),
    ],
)
def test_cron_of_other_programs_is_refused_with_the_cause(line, why):
    with pytest.raises(ValueError, match=why):
        first_time(line, "UTC", 10**18)


@pytest.mark.parametrize(
    ("line", "spring", "autumn"),
    [
        ("30 2 * * *", "2030-03-31T01:00:00", "2030-10-28T01:30:00"),
        ("*/60 2 * * *", "2030-04-01T00:00:00", "2030-10-27T01:00:00"),
        ("0 30 2 * * *", "2030-04-01T00:30:00", "2030-10-27T01:30:00"),
    ],
)
def test_only_a_fixed_time_runs_once_on_a_day_of_daylight_saving(line, spring, autumn):
    """In Berlin, 02:00 to 03:00 is skipped on 31 March 2030 and is repeated on 27 October."""
    assert cron_times(line, "2030-03-30T12:00:00Z", 1, "Europe/Berlin") == [spring]
    assert cron_times(line, "2030-10-26T12:00:00Z", 2, "Europe/Berlin")[1] == autumn
