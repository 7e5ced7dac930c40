from zoneinfo import ZoneInfo

import pytest

from streamsched.core.model import Job
from streamsched.files import read_jobs

MINUTE_NS = 60 * 10**9
BERLIN = ZoneInfo("Europe/Berlin")


def one_job(release, deadline):
    return f'id,release,deadline\na,"{release}","{deadline}"\n'


@pytest.mark.parametrize(
    ("release", "deadline", "order"),
    [
        ("2025-03-04T00:30:00+01:00", "2025-03-14T14:05:00Z", None),
        ("2025-03-03 18:30-0500", "2025-03-14 14:05 UTC", None),
        ("2025-03-04 00:30", "2025-03-14 15:05:00.0000000", None),
        ("2025-03-04T00:29:00.000000001", "2025-03-14T15:05:59.999999999", None),
        ("2025/03/04 0:30", "2025/3/14 15:05", None),
        ("04/03/2025 00:30", "14/03/2025 15:05", None),
        ("04.03.2025 00:30", "14.03.2025 15:05", None),
        ("3/4/2025 12:30 AM", "3/14/2025 3:05:00\u202fPM", None),
        ("3/4/25 0:30", "3/14/25 15:05", "mdy"),
        ("25-03-04 0:30", "25-03-14 15:05", "ymd"),
        ("4 Mar 2025 00:30", "March 14, 2025 3:05 pm", None),
        ("04-Mar-25 00:30", "Fri, 14 Mar 2025 14:05:00 GMT", None),
        ("1741044600", "1741961100.5", None),
    ],
)
def test_spellings_of_one_window(job_file, release, deadline, order):
    path = job_file(one_job(release, deadline))
    file = read_jobs(path, slot_ns=MINUTE_NS, zone=BERLIN, date_order=order)
    assert file.jobs == [Job("a", 0, (10 * 24 + 14) * 60 + 35)]
    assert file.timeline.format(0) == "2025-03-04T00:30:00+01:00"


@pytest.mark.parametrize(("order", "days"), [("dmy", 31), ("mdy", 1)])
def test_the_option_settles_day_and_month(job_file, order, days):
    path = job_file(one_job("01/01/2025 08:00", "01/02/2025 08:00"))
    file = read_jobs(path, slot_ns=MINUTE_NS, zone=BERLIN, date_order=order)
    assert file.jobs[0].deadline == days * 24 * 60


def test_a_window_over_a_clock_change_has_its_real_length(job_file):
    path = job_file(one_job("2025-03-30 01:00", "2025-03-30 04:00"))
    file = read_jobs(path, slot_ns=MINUTE_NS, zone=BERLIN)
    assert file.jobs[0].deadline == 120
    assert file.timeline.format(120) == "2025-03-30T04:00:00+02:00"


FULL = ("--slot", "60s", "--timezone", "Europe/Berlin")


@pytest.mark.parametrize(
    ("release", "deadline", "options", "message"),
    [
        ("2025-03-04T10:00Z", "2025-03-04T11:00Z", (), "give a slot length"),
        ("2025-03-04 10:00", "2025-03-04 11:00", FULL[:2], "has no UTC offset"),
        ("03/04/2025 10:00", "03/04/2025 11:00", FULL, "add --date-order"),
        ("25/03/04 10:00", "25/03/04 11:00", FULL, "two-digit year"),
        ("14/03/2025 10:00", "03/15/2025 11:00", FULL, "not a date in the order day, month"),
        ("2025-02-30 10:00", "2025-03-04 11:00", FULL, "not a date"),
        ("2025-03-04 10:00", "2025-03-04 13:00 PM", FULL, "no such time of day"),
        ("2025-03-30 02:30", "2025-03-30 04:00", FULL, "does not exist in Europe/Berlin"),
        ("2025-10-26 02:30", "2025-10-26 04:00", FULL, "happens twice in Europe/Berlin"),
        ("2025-03-04 10:00 CST", "2025-03-04 11:00 CST", FULL, "is not a date-time"),
        ("45720.4166666667", "45721", FULL, "format the column as a date and time"),
        ("1741044600000", "1741961100000", FULL, "milliseconds"),
        ("0", "5", FULL, "for slot numbers leave out --slot"),
    ],
)
def test_an_unclear_time_is_refused(check, release, deadline, options, message):
    outcome = check(one_job(release, deadline), *options)
    assert outcome.code == 2
    assert "line 2, column " in outcome.err
    assert message in outcome.err


def test_results_are_shown_as_times(check, tmp_path):
    window = "2025-03-04 10:00:00.2,2025-03-04 10:00:00.6\n"
    content = f"id,release,deadline\na,{window}b,{window}"
    options = ("--slot", "250ms", "--timezone", "UTC")
    start, end = "2025-03-04T10:00:00.25Z", "2025-03-04T10:00:00.5Z"
    outcome = check(content, *options, "--csv", tmp_path / "out.csv")
    assert f"2 jobs must run in the 1 slot from {start} until {end}" in outcome.out
    assert f'"on_time",0,0,"{start}"' in (tmp_path / "out.csv").read_text("utf-8")
    timeline = check(content, *options, "--json").json["timeline"]
    assert timeline == {"origin": start, "slot_ns": 250_000_000}
