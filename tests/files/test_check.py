import csv
import os
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

REPOSITORY = Path(__file__).parents[2]
EXAMPLE = REPOSITORY / "examples" / "jobs.csv"
HEAD = "id,release,deadline\n"


def test_all_official_yogurt_answers(check, shared_data):
    lines = (shared_data / "yogurt/set1.in").read_text().splitlines()[1:]
    answers = []
    for case, (sizes, deadlines) in enumerate(zip(lines[::2], lines[1::2], strict=True), 1):
        content = "\n".join(["deadline", *deadlines.split()])
        result = check(content, "--machines", sizes.split()[1], "--json").json
        answers.append(f"Case #{case}: {result['on_time']}")
    assert len(answers) == 100
    assert answers == (shared_data / "yogurt/set1.ans").read_text().splitlines()


@pytest.mark.parametrize(("machines", "code", "missed"), [(1, 1, 217), (2, 0, 0)])
def test_azure_jobs(check, shared_data, machines, code, missed):
    outcome = check(shared_data / "azure-code/jobs.csv", "--machines", machines, "--json")
    result = outcome.json
    assert (outcome.code, len(result["missed"]), result["on_time"]) == (code, missed, 8819 - missed)
    assert result["fewest_machines"] == 2


def test_json_result(check):
    outcome = check(HEAD + "c,7,9\na,6,7\nb,6,7\n", "--json")
    assert outcome.code == 1
    assert outcome.json == {
        "feasible": False,
        "jobs": 3,
        "on_time": 2,
        "missed": ["b"],
        "schedule": [{"id": "a", "slot": 6, "machine": 0}, {"id": "c", "slot": 7, "machine": 0}],
        "witness": {"start": 6, "end": 7, "jobs": 2, "capacity": 1},
        "fewest_machines": 2,
        "hopeless": [],
    }


def test_the_report_in_the_manual_is_the_real_one(check):
    outcome = check(EXAMPLE)
    assert outcome.code == 1
    manual = (REPOSITORY / "docs" / "files.md").read_text("utf-8")
    assert f"$ streamsched check examples/jobs.csv\n{outcome.out}```" in manual
    assert check(EXAMPLE, "--machines", 2).out == "Feasible: 10 jobs, all on time, on 2 machines.\n"


def test_jobs_that_no_machine_can_save(check):
    content = HEAD + "empty,2,2\nbackwards,5,1\na,0,1\nb,0,1\n"
    result = check(content, "--json").json
    assert (result["fewest_machines"], result["hopeless"]) == (None, ["empty", "backwards"])
    assert "help: empty, backwards\n2 machines would meet the remaining" in check(content).out


def test_no_jobs(check, tmp_path):
    outcome = check(HEAD, "--json", "--svg", tmp_path / "chart.svg")
    assert (outcome.code, outcome.json["jobs"], outcome.json["witness"]) == (0, 0, None)


def test_standard_input_and_an_ascii_terminal():
    process = subprocess.run(
        [sys.executable, "-m", "streamsched", "check", "-"],
        input=(HEAD + "a,0,1\né\x1b[2J,0,1\n").encode("utf-16"),
        env={**os.environ, "PYTHONIOENCODING": "ascii"},
        capture_output=True,
    )
    assert (process.returncode, process.stderr) == (1, b"")
    assert rb"Missed: \xe9\x1b[2J" in process.stdout


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--machines", "0"), "at least 1"),
        (("--slot", "soon"), "--slot"),
        (("--timezone", "Mars/Olympus"), "is not a time zone"),
        (("--csv", "jobs"), "would overwrite the job file"),
        (("--csv", "out", "--svg", "out"), "would overwrite the --csv file"),
        (("--svg", "absent/chart.svg"), "cannot write"),
    ],
)
def test_bad_options(check, tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    outcome = check(HEAD + "a,0,1\n", *options)
    assert outcome.code == 2
    assert message in outcome.err


def test_a_missing_file(check, tmp_path):
    outcome = check(tmp_path / "absent.csv")
    assert outcome.code == 2
    assert "cannot read" in outcome.err


def test_csv_holds_no_formula(check, tmp_path):
    check(HEAD + "=1+1,0,1\n@x,0,1\né;=2,1,2\n", "--csv", tmp_path / "out.csv")
    lines = (tmp_path / "out.csv").read_text("utf-8-sig").splitlines()
    assert list(csv.reader(lines)) == [
        ["id", "release", "deadline", "status", "slot", "machine"],
        ["'=1+1", "0", "1", "on_time", "0", "0"],
        ["é;=2", "1", "2", "on_time", "1", "0"],
        ["'@x", "0", "1", "missed", "", ""],
    ]
    assert len(next(csv.reader(lines[2:], delimiter=";"))) == 1


@pytest.fixture
def chart(check, tmp_path):
    """The chart's rectangles that have a tooltip, as (style, left, right, tooltip)."""

    def draw(content):
        check(content, "--svg", tmp_path / "chart.svg")
        return [
            (
                rect.get("class"),
                x := float(rect.get("x")),
                x + float(rect.get("width")),
                rect[0].text,
            )
            for rect in ElementTree.parse(tmp_path / "chart.svg").findall("{*}rect")
            if len(rect)
        ]

    return draw


@pytest.mark.parametrize("t", [0, 10**18])
def test_chart_places_windows_runs_misses_and_the_witness(chart, t):
    shapes = chart(HEAD + f"a,{t},{t + 1}\n<b>&\x01,{t},{t + 1}\nc,{t},{t + 3}\n")
    assert [shape[:3] for shape in shapes] == [
        ("witness", 170, 420),
        ("window", 170, 420),
        ("run", 170, 420),
        ("missed-window", 170, 420),
        ("miss", 418, 422),
        ("window", 170, 920),
        ("run", 420, 670),
    ]
    assert shapes[4][3] == rf"<b>&\x01: release {t}, deadline {t + 1}, missed"


def test_a_large_chart_stays_small_and_counts_every_job(chart):
    shapes = chart(HEAD + "".join(f"j{n},{n // 2},{n // 2 + 1}\n" for n in range(10_000)))
    bars = {tip for *_, tip in shapes if tip.startswith("from slot")}
    assert sum(int(tip.split()[3]) for tip in bars) == 5000
    assert sum(int(tip.split()[5]) for tip in bars) == 5000
    assert len(shapes) < 400
