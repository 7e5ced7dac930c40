"""`check` with named costs, calendar windows, group patterns, preferences and blackouts."""

import pytest

from streamsched.cli import replay
from streamsched.files import read_jobs

TOKEN_LIMITS = ["--cost-rate", "input=4000/10", "--cost-rate", "output 800/20"]
# Midnight in Los Angeles is 07:00 in UTC on this day.
BEFORE_MIDNIGHT = "id,release,deadline_in\n" + "".join(
    f"{name},2030-07-01T06:59:50Z,1m\n" for name in "abc"
)


def slots(outcome):
    return {run["id"]: run["slot"] for run in outcome.json["schedule"]}


def tokens(headings):
    return f"id,deadline,{headings}\na,50,3000,100\nb,51,3000,100\nc,52,10,700\n"


@pytest.mark.parametrize(
    ("content", "flags"),
    [
        (tokens("cost.input,Cost.output"), []),
        (tokens("Input,output_tokens"), []),
        (tokens("in,out"), ["--column", "cost.input=in", "--column", "cost.output=out"]),
        (
            '{"id": "a", "deadline": 50, "cost": {"input": 3000, "output": 100}}'
            '{"id": "b", "deadline": 51, "cost": {"input": 3000, "output": 100, "other": 0}}'
            '{"id": "c", "deadline": 52, "cost": {"input": 10, "output": 700}}',
            [],
        ),
    ],
)
def test_each_named_cost_has_its_own_limit(check, content, flags):
    assert slots(check(content, *TOKEN_LIMITS, *flags, "--json")) == {"a": 0, "b": 10, "c": 20}


@pytest.mark.parametrize(
    ("content", "why"),
    [
        (tokens("in,out"), "--column cost.input=HEADING"),
        (tokens("input,out"), "--column cost.output=HEADING"),
        (tokens("input,output") + "d,60,5,\n", "job 'd': cost has no 'output'"),
        (tokens("input,output") + "d,60,,\n", "line 5, column cost.input: the job has no cost"),
        (tokens("input,output") + "d,60,5,x\n", "line 5, column cost.output: 'x' is not"),
        (tokens("input,input_tokens"), "both give the cost.input"),
        ('{"deadline": 5, "cost": {"a b": 1}}', "cannot be the name of a cost"),
    ],
)
def test_a_named_cost_that_a_limit_needs_must_be_there(check, content, why):
    outcome = check(content, *TOKEN_LIMITS)
    assert outcome.code == 2 and why in outcome.err


def test_a_plain_cost_counts_under_every_name_with_a_notice(check, caplog):
    outcome = check("id,deadline,cost\na,50,500\nb,51,500\n", *TOKEN_LIMITS, "--json")
    assert slots(outcome) == {"a": 0, "b": 20} and "under every name" in caplog.text


def test_a_named_cost_can_be_said_to_be_absent(check):
    outcome = check(tokens("input,out"), *TOKEN_LIMITS, "--column", "cost.output=", "--json")
    assert slots(outcome) == {"a": 0, "b": 10, "c": 10}


def test_replay_hands_named_costs_on(job_file):
    jobs = read_jobs(job_file("deadline,cost,cost.input\n5,,7\n5,3,\n")).jobs
    assert [replay._fields(job, 0, 1)["cost"] for job in jobs] == [{"input": 7}, 3]


def test_a_calendar_day_turns_in_the_zone_that_is_given(check, tmp_path):
    flags = ["--slot", "1s", "--rate", "2/calendar day", "--json"]
    assert check(BEFORE_MIDNIGHT, *flags).json["missed"] == ["c"]
    turned = {"a": 0, "b": 0, "c": 10}
    assert slots(check(BEFORE_MIDNIGHT, *flags, "--timezone", "America/Los_Angeles")) == turned
    (config := tmp_path / "s.toml").write_text(
        '[lanes.a]\nslot = "1s"\nrate = "2/calendar day"\ntimezone = "America/Los_Angeles"'
    )
    assert (
        slots(check(BEFORE_MIDNIGHT, "--config", config, "--timezone", "UTC", "--json")) == turned
    )


def test_a_calendar_window_needs_real_times(check):
    outcome = check("deadline\n5\n", "--rate", "2/calendar day")
    assert outcome.code == 2 and "needs real time" in outcome.err


def test_groups_that_match_a_pattern_have_its_rate(check, tmp_path):
    jobs = "id,deadline,group\na,30,paid-1\nb,30,paid-1\nc,30,free\nd,30,free\n"
    expected = {"a": 0, "b": 2, "c": 0, "d": 9}
    flags = ["--group-rate", "1/9", "--group-rate", "paid-*=1/2", "--json"]
    assert slots(check(jobs, *flags)) == expected
    (config := tmp_path / "s.toml").write_text(
        '[lanes.a]\nclock = "manual"\nack_timeout = 5\ngroup_rate = "1/9"\ngroup_max_unacked = 1\n'
        'groups."paid-*" = {rate = "1/2", max_unacked = 1}'
    )
    assert slots(check(jobs, "--config", config, "--json")) == expected


@pytest.mark.parametrize("limit", [[], ["--rate", "1/1"]])
@pytest.mark.parametrize(
    ("prefer", "order"),
    [([], "abcd"), (["--prefer", "turns"], "adbc"), (["--prefer", "priority"], "cabd")],
)
def test_a_preference_chooses_who_goes_first(check, limit, prefer, order):
    jobs = "id,deadline,group,priority\na,30,big,0\nb,30,big,0\nc,30,big,9\nd,30,small,0\n"
    assert "".join(slots(check(jobs, *limit, *prefer, "--json"))) == order


def test_a_preference_with_nothing_to_read_gets_a_notice(check, caplog):
    assert check("deadline\n5\n", "--prefer", "turns").code == 0
    assert "no group for prefer turns" in caplog.text


@pytest.mark.parametrize(
    "blackout",
    [
        "start = 2030-07-01T06:59:51Z, end = 2030-07-01T07:00:00Z",
        'timezone = "America/Los_Angeles", start = "23:59:51", end = "00:00"',
    ],
)
def test_a_lanes_blackouts_close_its_slots(check, tmp_path, blackout):
    (config := tmp_path / "s.toml").write_text(
        f'[lanes.a]\nslot = "1s"\nblackouts = [{{{blackout}}}]'
    )
    outcome = check(BEFORE_MIDNIGHT, "--config", config, "--json", "--svg", tmp_path / "chart.svg")
    assert slots(outcome) == {"a": 0, "b": 10, "c": 11}
    tight = check(BEFORE_MIDNIGHT.replace("1m", "11s"), "--config", config)
    assert tight.out.startswith("Infeasible: a lane would miss 1 of 3 jobs with blackouts, 1 mach")
    assert "room for 2" in tight.out
