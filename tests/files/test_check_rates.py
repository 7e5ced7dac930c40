"""`check` with limits, and the cost and group columns."""

import pytest

from streamsched.cli import replay
from streamsched.files import read_jobs

CHAT = "id,release,deadline,cost,group\na,0,5,6,x\nb,0,5,,x\nc,0,20,6,\n"


def slots(outcome):
    return {run["id"]: run["slot"] for run in outcome.json["schedule"]}


@pytest.mark.parametrize(
    "content",
    [
        CHAT,
        '[{"deadline":5,"cost":6,"group":"x"},{"deadline":5,"Group":"x"},{"deadline":9,"cost":6}]',
    ],
)
def test_costs_and_groups_are_read(job_file, content):
    jobs = read_jobs(job_file(content)).jobs
    assert [(job.cost, job.group) for job in jobs] == [(6, "x"), (1, "x"), (6, None)]


def test_replay_hands_them_on(job_file):
    sent = [replay._fields(job, 0, 1) for job in read_jobs(job_file(CHAT)).jobs]
    assert [(each.get("cost"), each.get("group")) for each in sent] == [
        (6, "x"),
        (None, "x"),
        (6, None),
    ]


def test_every_limit_holds(check):
    limits = [
        "--rate",
        "1/2",
        "--cost-rate",
        "13/10",
        "--group-rate",
        "1/3",
        "--group-rate",
        "5/99",
    ]
    outcome = check(CHAT, *limits, "--json")
    assert (outcome.code, outcome.json["fewest_machines"]) == (0, None)
    assert slots(outcome) == {"a": 0, "c": 2, "b": 4}


def test_the_report_names_the_limit_in_the_way(check, tmp_path):
    outcome = check(CHAT, "--group-rate", "1/5", "--svg", tmp_path / "chart.svg")
    assert outcome.code == 1
    assert outcome.out.splitlines() == [
        "Infeasible: a lane would miss 1 of 3 jobs with group_rate 1/5.",
        "Why: 2 jobs of group x must run in slots 0 to 4, where there is room for 1 under "
        "group_rate 1/5, after what has been sent.",
        "Missed: b",
    ]
    assert "group_rate 1/5" in (tmp_path / "chart.svg").read_text()


def test_an_ordered_group_keeps_its_order_on_one_machine(check):
    outcome = check("id,deadline,group\nopen,30,door\nclose,5,door\n", "--ordered", "--json")
    assert slots(outcome) == {"open": 0, "close": 1}


def test_with_real_times_a_window_is_a_time_and_is_never_cut_short(check):
    jobs = "id,release,deadline\na,1741961100,1741961200\nb,1741961100,1741961200\n"
    assert slots(check(jobs, "--slot", "1s", "--rate", "1/2.5s", "--json")) == {"a": 0, "b": 3}
    outcome = check(jobs, "--slot", "1s", "--rate", "1/10")
    assert outcome.code == 2 and '"30/1s"' in outcome.err


@pytest.mark.parametrize(("rate", "second"), [("1/m", 60), ("1/00:00:30", 30), ("1_0/1s", 0)])
def test_a_rate_is_written_as_in_a_lanes_settings(check, rate, second):
    jobs = "id,release,deadline\na,1741961100,1741961200\nb,1741961100,1741961200\n"
    assert slots(check(jobs, "--slot", "1s", "--rate", rate, "--json")) == {"a": 0, "b": second}


@pytest.mark.parametrize("bad", ["3", "0/5", "3/0", "3/1s", "x/2", "3/"])
def test_a_bad_rate_is_refused_with_an_example(check, bad):
    outcome = check(CHAT, "--cost-rate", bad)
    assert outcome.code == 2 and "--cost-rate" in outcome.err and '"3/10"' in outcome.err


def test_a_cost_that_no_window_holds_is_refused(check):
    outcome = check(CHAT, "--cost-rate", "5/10")
    assert outcome.code == 2 and "'a': cost 6 is more than cost_rate 5/10" in outcome.err


@pytest.mark.parametrize(
    ("content", "option", "why"),
    [
        ("release,deadline,cost\n0,5,12.50\n", "--cost-rate", "is not a whole number"),
        ("release,deadline,cost\n0,5,0\n", "--cost-rate", "outside the range 1"),
        ("release,deadline,cost,Cost\n0,5,1,2\n", "--cost-rate", "both give the cost"),
        (
            '{"release":0,"deadline":5,"group":["a"]}',
            "--group-rate",
            "group must be a number or text",
        ),
    ],
)
def test_a_faulty_column_matters_only_to_a_limit_that_reads_it(check, content, option, why):
    assert check(content).code == 0
    outcome = check(content, option, "9/9")
    assert outcome.code == 2 and why in outcome.err
