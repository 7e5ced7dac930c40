import pytest

from streamsched.protocol.instants import parse_instant
from streamsched.protocol.spans import parse_duration
from streamsched.settings.lanes import slot_length

DAY = 86_400


@pytest.mark.parametrize(
    ("written", "seconds"),
    [
        ("00:00:30", 30),  # Home Assistant
        ({"minutes": 1, "seconds": 30}, 90),
        ("0:01:30.500000", 90.5),  # Python
        ("2 days, 0:00:30", 2 * DAY + 30),
        ("1.02:00:00", DAY + 7200),  # .NET
        ("1 day 02:00:00", DAY + 7200),  # PostgreSQL
        ("36:00:00", 36 * 3600),
        ("PT1M30.5S", 90.5),  # Java, JavaScript
        ("P1DT2H", DAY + 7200),
        ("P2W", 14 * DAY),
        ("1h0m0.5s", 3600.5),  # Go
        ("500\u00b5s", 0.0005),
        ("1w", 7 * DAY),
        ("1 hour, 5 minutes", 3900),
        ("30 sec", 30),
        ("1e-05", 0.00001),
    ],
)
def test_spans_as_programs_print_them(written, seconds):
    assert parse_duration(written) == round(seconds * 10**9)


@pytest.mark.parametrize(
    "written",
    ["01:30", "P1M", "P1Y", "1M", "1 month", "P", "PT", "00:61:00", "-00:00:30", "1,5s", "5 x"],
)
def test_a_span_that_could_be_misread_is_refused(written):
    with pytest.raises(ValueError, match=r"such as|as in"):
        parse_duration(written)


@pytest.mark.parametrize("written", [{}, {"months": 1}, {"seconds": "5"}, {"hours": 1, "s": -1}])
def test_so_is_such_an_object(written):
    with pytest.raises(ValueError, match="must"):
        parse_duration(written)


@pytest.mark.parametrize(
    "written",
    [
        "1894017600",
        " 1894017600.0\n",
        "1.8940176E9",
        "2030-01-07 13:00:00+01:00",  # Python
        "2030-01-07 13:00:00+01",  # PostgreSQL
        "2030-01-07 13:00:00 +0100",  # Ruby
        "2030-01-07 12:00:00 UTC",
        "2030-01-07T13:00:00,000+01:00",  # GNU date
        "2030-01-07T13:00+01:00[Europe/Berlin]",  # Java
        "2030-01-07 13:00:00 +0100 CET m=+0.000012",  # Go
        "2030-01-07 15:00:00 +0300 +03",
        "Mon Jan 07 2030 13:00:00 GMT+0100 (Central European Standard Time)",  # JavaScript
        "Mon, 07 Jan 2030 12:00:00 GMT",  # HTTP
        "Mon, 7 Jan 2030 07:00:00 -0500",
    ],
)
def test_instants_as_programs_print_them(written):
    assert parse_instant(written, "") == 1894017600 * 10**9


@pytest.mark.parametrize(
    "written", ["5", "1894017600000", "2030-01-07 12:00:00 CST", "01/07/2030 12:00 +0000", "12:00"]
)
def test_an_instant_that_could_be_misread_is_refused(written):
    with pytest.raises(ValueError, match=r"Unix seconds"):
        parse_instant(written, "deadline_in")


@pytest.mark.parametrize("zone", ["GMT +0200", "UTC -05", "UTC 0200", "Z +01"])
def test_an_offset_after_a_name_is_not_read_as_utc(zone):
    with pytest.raises(ValueError, match="RFC 3339"):
        parse_instant(f"2030-01-07 12:00:00 {zone}", "deadline_in")


def test_a_slot_may_be_written_as_a_clock_shows_it():
    assert slot_length("00:00:30") == 30 * 10**9
