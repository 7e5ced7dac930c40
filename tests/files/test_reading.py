"""Each way of saving a file gives the right jobs, or a refusal that names the place and cause."""

import json
from contextlib import suppress

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from streamsched.core.model import Job
from streamsched.files import FileError, read_jobs, reader

JOBS = [Job("café", 0, 2), Job("007", 1, 1200), Job("1.50", 3, 4)]
CSV = "id,release,deadline\ncafé,0,2\n007,1,1200\n1.50,3,4\n"
OBJECTS = [{"id": j.id, "release": j.release, "deadline": j.deadline} for j in JOBS]
JSON = json.dumps(OBJECTS, ensure_ascii=False)
JSON_LINES = "".join(json.dumps(item) + "\n" for item in OBJECTS)
HEAD = "id,release,deadline\n"

SAME_JOBS = {
    "plain": CSV,
    **{
        codec: CSV.encode(codec)
        for codec in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "no final line end": CSV.rstrip(),
    "semicolons": CSV.replace(",", ";"),
    "tabs": CSV.replace(",", "\t"),
    "excel unicode text": CSV.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "sep line": "sep=:\n" + CSV.replace(",", ":"),
    "spaces": CSV.replace(",", " , "),
    "nul padding": CSV.replace("café", "café\0\0"),
    "quoted": '"id", "release", "deadline"\n"café", "0", "2"\n"007","1","1200"\n"1.50",3,4',
    "header spelling": CSV.replace("id,release,deadline", "Job ID ,Release_Time,DEADLINE"),
    "title": 'Deadline\n# Exported: 2025-03-04, by "ops\n\n' + CSV,
    "empty rows": CSV.replace("2\n", "2\n\n  \n,,\n") + ",,,,\n",
    "trailing separator": CSV.replace("\n", ",\n"),
    "extra columns": ",deadline,note,id,release\n0,2,x,café,0\n1,1200,,007,1\n2,4,y,1.50,3",
    "totals row": CSV + "Total,4,1206\n",
    "unlabelled totals row": CSV + ",4,1206\n",
    "code fence": f"```csv\n{CSV}```\n",
    "whole floats": HEAD + "café,0.0,2.0\n007,1.00,1.2E+03\n1.50,3.,4.000\n",
    "exponent": CSV.replace("1200", "1.200E+03"),
    "decimal commas": "id;release;deadline\ncafé;0,0;2,0\n007;1,0;1.200\n1.50;3,0;4,0\n",
    "spaced thousands": CSV.replace("1200", "1\u00a0200"),
    "full-width digits": CSV.replace("3,4", "\uff13,4"),
    "json": JSON,
    "json indented utf-16": json.dumps(OBJECTS, indent=2).encode("utf-16"),
    "json wrapped": f'{{"jobs": {JSON}}}',
    "json comment and trailing comma": f"// jobs\n{JSON[:-1]},]",
    "json numbers as text": JSON.replace("1200", '" 1200"'),
    "json floats": JSON.replace("4}", "4.000}").replace("1200", "1.2e3"),
    "json number as id": JSON.replace('"1.50"', "1.50"),
    "json key case": JSON.replace("deadline", "Deadline"),
    "json lines": JSON_LINES,
    "json lines joined": JSON_LINES.replace("\n", "\r\n\ufeff"),
}


@pytest.mark.parametrize("content", SAME_JOBS.values(), ids=SAME_JOBS)
def test_variation_gives_the_same_jobs(job_file, check, content):
    assert read_jobs(job_file(content)).jobs == JOBS
    assert check(content, "--json").json["schedule"] == [
        {"id": job.id, "slot": job.release, "machine": 0} for job in JOBS
    ]


REFUSED = [
    ("", "is empty"),
    ("a,0,2\n", "no header row"),
    ("a,0,2\n" + HEAD + "z,0,2\n", "line 1: 'a,0,2' looks like a job above the header"),
    ("id,deadline,Deadline\na,1,2", "columns 2 and 3 both give the deadline"),
    (HEAD + "a,0,2\n\nb,0,2\na,0,3", "line 5, column id: 'a' is already used on line 2"),
    (HEAD + '"a\nb",0,2\nc,x,2', "line 4, column release: 'x' is not a number"),
    (HEAD + "a,0,1,200", "line 2: 4 values under 3 headings"),
    (HEAD + 'a,0,2\n"b,0,2\nc,0,2', "line 3: unexpected end of data"),
    (HEAD + "a,0", "line 2, column deadline: every job needs a deadline"),
    (HEAD + "a,0,2.5", "'2.5' is not a whole number"),
    (HEAD + "a,0,NaN", "'NaN' is not a number"),
    (HEAD + "a,0,2\u00b2", "is not a number"),
    (HEAD + "a,-1,2", "'-1' is outside the range"),
    (HEAD + "a,0,1e999", "outside the range"),
    (HEAD + "a,0," + "9" * 5000, "is not a number"),
    (HEAD + 'a,0,"1,200"', "could be 1.2 or 1200"),
    (HEAD + "a,0,2.000", "could be 2 or 2000"),
    (HEAD + "a,0,1.23457E+17", "rounded by a spreadsheet"),
    (HEAD + "a,\x1b[2J,1", r"'\x1b[2J'"),
    ("id,relase,deadline\na,1,2", "no release, but there is 'relase'"),
    ("id,Start,deadline\na,1,2", "no release, but there is 'Start'"),
    ('{"release":0,"deadline":2}\n{"relese":1,"deadline":2}', "line 2: no release, but"),
    ((HEAD + "Двигатель,0,2").encode("cp1251"), "line 2: byte 0xc4 is not valid UTF-8"),
    ((HEAD + "泵,0,2").encode("gbk"), "--encoding"),
    ((HEAD + "é,0,2\n").encode() + b"No\xebl,0,2", "line 3: byte 0xeb"),
    (b"PK\x03\x04....", "is a workbook"),
    ('[{"deadline":1},\n{"deadline":true}]', "line 2: the deadline must be a number"),
    ('{"deadline":1,"deadline":2}', "the deadline is given twice"),
    ('[{"deadline":1},{"deadline":1.5}]', "line 1 (job 2), column deadline"),
    ('[{"deadline":1},\n{"deadline":2}', "ends before its ']'"),
    ('{"deadline":1}\n{"deadline":', "line 2, character 13: not valid JSON"),
    ("[[1,2]]", "expected a job"),
    ('{"id":"a","due_in":"2s"}', "needs a deadline (not used: 'due_in')"),
    ('{"deadline":1,"payload":[NaN]}', "not a finite number"),
    ('{"deadline":1,"payload":' + "[" * 100_000, "nested too deeply"),
]


@pytest.mark.parametrize(("content", "message"), REFUSED, ids=[m for _, m in REFUSED])
def test_refusal_names_the_cause(check, content, message):
    outcome = check(content)
    assert (outcome.code, outcome.out) == (2, "")
    assert message in outcome.err


def test_a_named_code_page(check):
    outcome = check((HEAD + "Двигатель,2,2").encode("cp1251"), "--encoding", "cp1251", "--json")
    assert outcome.json["missed"] == ["Двигатель"]
    assert "not a text encoding" in check(CSV, "--encoding", "hex").err


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (CSV.encode("cp1252"), "read as Windows-1252"),
        (CSV + "Total,4,1206", "line 5: skipped a row of totals"),
        (HEAD + "a,1,2\nb,,2", "line 3: no release"),
        ("id,from,deadline\na,1,2", "no release column, so every release is 0 (not used: 'from')"),
    ],
)
def test_an_assumption_is_announced(job_file, caplog, content, warning):
    read_jobs(job_file(content))
    assert warning in caplog.text


def test_a_job_may_be_called_total(job_file):
    assert read_jobs(job_file(CSV + "total,0,9")).jobs[-1] == Job("total", 0, 9)


def test_optional_fields(job_file):
    table = 'deadline,priority,payload\n3,-2," on, now"\n4,,\n'
    assert read_jobs(job_file(table)).jobs == [
        Job("row-1", 0, 3, -2, " on, now"),
        Job("row-2", 0, 4),
    ]
    objects = '{"deadline":3,"priority":5,"payload":{"level":[0.5,7]}}\n{"id":null,"deadline":4}'
    assert read_jobs(job_file(objects)).jobs == [
        Job("row-1", 0, 3, 5, {"level": [0.5, 7]}),
        Job("row-2", 0, 4),
    ]


@pytest.mark.parametrize(
    "content",
    [
        HEAD + "a,1e18,1000000000000000001.00",
        HEAD + 'a,1E+18,"1,000,000,000,000,000,001"',
        '{"id":"a","release":1e18,"deadline":1.000000000000000001e18}',
    ],
)
def test_large_times_are_exact(job_file, content):
    assert read_jobs(job_file(content)).jobs == [Job("a", 10**18, 10**18 + 1)]


def test_a_file_past_the_limit_is_refused(check, monkeypatch):
    monkeypatch.setattr(reader, "MAX_FILE_BYTES", len(CSV) - 1)
    assert "larger than the limit" in check(CSV).err


PIECES = st.sampled_from(
    [
        *',;\t\n"[]{}:.-+ eE019\0é',
        *("id", "deadline", "Total", '"deadline":', '"payload":', "null", "1.000", "1e999"),
        *("2025-03-04", "31/12/", "9999", " 10:00", "Mar", "Z", "1700000000", "sep="),
    ]
)


@settings(
    max_examples=400,
    derandomize=True,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
@given(
    start=st.sampled_from(["", HEAD, HEAD + "a,1,", '{"deadline":']),
    rest=st.lists(PIECES, max_size=12).map("".join).map(str.encode) | st.binary(max_size=20),
    slot_ns=st.sampled_from([None, 10**9]),
)
def test_any_bytes_give_jobs_or_a_refusal(job_file, start, rest, slot_ns):
    with suppress(FileError):
        jobs = read_jobs(job_file(start.encode() + rest), slot_ns=slot_ns).jobs
        assert all(job.id and job.release >= 0 and job.deadline >= 0 for job in jobs)
