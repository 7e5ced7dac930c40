"""`check` on the JSON that a lane takes, with a lane's config, and with columns of other names."""

import re
from pathlib import Path

import pytest

from streamsched.files import FileError, read_jobs

ROOT = Path(__file__).resolve().parents[2]
TRACE = "id,release,deadline,tokens,chat_id\na,0,5,2000,x\nb,0,5,2000,x\n"
SECOND = 10**9


@pytest.fixture
def config(tmp_path):
    def write(text):
        (path := tmp_path / "lanes.toml").write_text(text)
        return path

    return write


def slots(outcome):
    return {run["id"]: run["slot"] for run in outcome.json["schedule"]}


def windows(path, **options):
    return [(job.release, job.deadline) for job in read_jobs(path, **options).jobs]


@pytest.mark.parametrize(
    ("limit", "column", "heading"),
    [
        (["--cost-rate", "2500/20"], "cost", "tokens"),
        (["--group-rate", "1/20"], "group", "Chat ID"),
        (["--ordered"], "group", "chat_id"),
    ],
)
def test_a_limit_is_never_left_without_its_column(check, limit, column, heading):
    refused = check(TRACE, *limit)
    assert (refused.code, refused.out) == (2, "")
    assert "'tokens', 'chat_id'" in refused.err and f"--column {column}=HEADING" in refused.err
    named = check(TRACE, *limit, "--column", f"{column}={heading}")
    assert named.code == (0 if limit == ["--ordered"] else 1)
    assert check(TRACE, *limit, "--column", f"{column}=").code == 0


def test_an_empty_cell_that_a_limit_reads_gets_a_notice(check, caplog):
    assert check("deadline,cost\n3,2\n4,\n").code == 0 and not caplog.messages
    assert check("deadline,cost\n3,2\n4,\n", "--cost-rate", "5/9").code == 0
    assert "line 3: no cost, so it counts as 1" in caplog.text


@pytest.mark.parametrize("heading", ["prority", "Prio"])
def test_a_column_that_may_be_the_priority_gets_a_notice(job_file, caplog, heading):
    read_jobs(job_file(f"release,deadline,{heading}\n0,3,2\n"))
    assert "is it the priority?" in caplog.text


def test_a_column_that_looks_like_the_release_can_be_named_or_passed_over(job_file):
    path = job_file("start,deadline\n2,3\n")
    assert windows(path, columns={"release": "start"}) == [(2, 3)]
    assert windows(path, columns={"release": ""}) == [(0, 3)]


def test_an_empty_column_is_a_missing_one(check):
    assert check("deadline,cost\n3,\n4,\n", "--cost-rate", "5/9").code == 2


@pytest.mark.parametrize(
    "content", ["job;due;deadline\na;3;9\n", '{"job": "a", "Due": 3, "deadline": 9}']
)
def test_a_named_column_replaces_the_usual_one(job_file, content):
    (job,) = read_jobs(job_file(content), columns={"id": "job", "deadline": "due"}).jobs
    assert (job.id, job.deadline) == ("a", 3)


@pytest.mark.parametrize(
    ("flags", "why"),
    [
        (["cost=tokns"], "no column 'tokns' for the cost. The columns are 'id'"),
        (["tokens"], "write FIELD=HEADING"),
        (["tokens=cost"], "write FIELD=HEADING"),
        (["cost=tokens", "--column", "priority=Tokens"], "only once"),
    ],
)
def test_a_bad_column_flag_is_refused(check, flags, why):
    outcome = check(TRACE, "--column", *flags)
    assert outcome.code == 2 and why in outcome.err


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("Acme", "ACME"),
        ("Caf\u00e9", "Cafe\u0301"),
        ("Acme Inc", "Acme Inc."),
        ("a b", "a\u00a0 b"),
        ("ab", "a\u200db"),
        ("17", "017.0"),
    ],
)
def test_groups_that_look_alike_get_a_notice_and_stay_apart(job_file, caplog, one, other):
    jobs = read_jobs(job_file(f"deadline,group\n1,{one}\n1,{one}\n1,{other}\n1,Zed\n")).jobs
    assert [job.group for job in jobs] == [one, one, other, "Zed"]
    (notice,) = caplog.messages
    assert re.search("line 4: group .* on line 2, but they count as two groups", notice)


def test_groups_that_differ_get_no_notice(job_file, caplog):
    read_jobs(job_file("deadline,group\n1,1\n1,10\n1,-1\n1,1.5\n1,cafe\n1,caf\u00e9\n"))
    assert not caplog.messages


def recipes():
    text = (ROOT / "docs/recipes.md").read_text()
    return re.findall(r"(?s)```toml\n([^`]*)```[^`]*```json\n(\{\"deadline_in[^`]*)```", text)


def test_each_recipes_job_is_feasible_alone_and_on_its_lane(check, config):
    assert len(recipes()) >= 3
    for toml, job in recipes():
        assert check(job).out.startswith("Feasible: 1 job")
        assert check(job, "--config", config(toml)).out.startswith("Feasible: 1 job")


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ('{"deadline_in": "1m"}{"deadline_in": 2.5}', [(0, 60), (0, 2)]),
        (
            '{"release_in": {"seconds": 5}, "deadline_in": "PT1M"}{"deadline_in": 1}',
            [(5, 60), (0, 1)],
        ),
        ("Release in;Deadline in\n;00:01:00\n2,0;3 s\n", [(0, 60), (2, 3)]),
        ("release,deadline_in\n1741961100,5s\n1741961110,5s\n", [(0, 5), (10, 15)]),
        ("sent_at,release_in,deadline_in\n1741961100,,5s\n1741961110,1,5s\n", [(0, 5), (11, 15)]),
        ("release,deadline,deadline_in\n1741961100,1741961103,junk\n,,7s\n", [(0, 3), (0, 7)]),
    ],
)
def test_spans_count_from_when_the_job_is_sent(job_file, content, expected):
    assert windows(job_file(content), slot_ns=SECOND) == expected


def test_with_no_slot_length_a_span_is_a_number_of_slots(job_file):
    assert windows(job_file("release,deadline_in\n4,3\n,2\n")) == [(4, 7), (0, 2)]
    with pytest.raises(FileError, match=r"line 2, column deadline_in: '3s' is not a number of sl"):
        read_jobs(job_file("release,deadline_in\n4,3s\n"))


@pytest.mark.parametrize(
    ("content", "why"),
    [
        (
            '{"deadline_in": "1s"}\n{"deadline_in": "soon"}',
            "line 2, column deadline_in: 'soon' must",
        ),
        ('{"deadline_in": "1s"}\n{"deadline_in": -1}', "line 2, column deadline_in: '-1' must"),
        ('{"deadline_in": [1]}', "must be a number or text"),
        ('{"op": "recur", "period": 5, "deadline_in": "1s"}', "its op is 'recur'"),
        ('[lanes.a]\nrate = "1/1s"\n', "looks like a config file"),
        ("- id: a\n  deadline: 3\n", "looks like YAML"),
    ],
)
def test_what_is_no_job_is_refused(check, content, why):
    outcome = check(content)
    assert outcome.code == 2 and why in outcome.err


def test_spans_with_units_take_a_lanes_default_slot(check):
    jobs = '{"id": "a", "deadline_in": "1s"}{"id": "b", "deadline_in": "1s"}'
    assert check(jobs, "--json").json["timeline"]["slot_ns"] == SECOND // 10
    assert slots(check(jobs, "--rate", "1/250ms", "--json")) == {"a": 0, "b": 250}


def test_a_config_gives_the_limits_and_a_flag_replaces_one(check, config):
    lanes = config('[lanes.a]\n[lanes.sms]\nrate = "1/2s"\ndefault_deadline_in = "3s"\n')
    jobs, flags = "id,payload\na,hi\nb,hi\nc,hi\n", ["--config", lanes, "--lane", "sms", "--json"]
    assert slots(check(jobs, *flags)) == {"a": 0, "b": 2000}
    assert slots(check(jobs, *flags, "--rate", "1/1s")) == {"a": 0, "b": 1000, "c": 2000}
    assert slots(check(jobs, *flags, "--slot", "1s")) == {"a": 0, "b": 2}


@pytest.mark.parametrize(
    ("lane", "jobs", "expected"),
    [
        ('slot = "1s"\nmachines = 2', "deadline\n2\n2\n2\n", [0, 0, 1]),
        ('slot = "1s"\nrate = "1/3s"', "deadline\n9\n9\n", [0, 3]),
        ('slot = "1s"', "release,deadline\n1741961100,1741961102\n1741961105,1741961107", [0, 5]),
        ('clock = "manual"\nrate = "1/4"', "deadline_in\n9\n9\n", [0, 4]),
        ('clock = "stream"', "release_in,deadline_in\n5,1\n", [5]),
    ],
)
def test_times_are_read_as_the_lane_would(check, config, lane, jobs, expected):
    outcome = check(jobs, "--config", config(f"[lanes.a]\n{lane}"), "--json")
    assert list(slots(outcome).values()) == expected


def test_the_lane_must_be_clear(check, config):
    lanes = config('[lanes.a]\n[lanes.b]\n[templates."c-*"]\n')
    assert "needs --lane; its lanes are a, b, c-*" in check(TRACE, "--config", lanes).err
    assert "has no lane 'd'" in check(TRACE, "--config", lanes, "--lane", "d").err
    assert check(TRACE, "--config", lanes, "--lane", "c-1").code == 0
    assert "needs --config" in check(TRACE, "--lane", "a").err
    assert "overwrite the config" in check(TRACE, "--config", lanes, "--csv", lanes).err


def test_what_check_does_not_apply_is_named(check, config, caplog):
    lanes = config('[lanes.a]\npool = true\noverload = "shed"')
    assert check('{"deadline_in": "1s", "key": "k"}', "--config", lanes).code == 0
    assert "does not apply pool, overload" in caplog.text and "not used: key" in caplog.text
