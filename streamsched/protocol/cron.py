"""The times that a cron expression names, in a time zone."""

from zoneinfo import ZoneInfo

from cronsim import CronSim, CronSimError

from streamsched.protocol.times import SECOND_NS, to_datetime, to_ns

NEVER_NS = 200_000_000_000 * SECOND_NS

_NICKNAMES = {
    "@hourly": "0 * * * *",
    "@daily": "0 0 * * *",
    "@midnight": "0 0 * * *",
    "@weekly": "0 0 * * 0",
    "@monthly": "0 0 1 * *",
    "@yearly": "0 0 1 1 *",
    "@annually": "0 0 1 1 *",
}


def check_timezone(name: str) -> None:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError('must name a time zone, such as "Europe/Berlin"') from None


def first_time(expression: str, timezone: str, from_ns: int) -> int:
    """The first time at or after `from_ns` that the expression names, or NEVER_NS."""
    before = to_datetime(from_ns - 1).astimezone(ZoneInfo(timezone))
    try:
        times = (to_ns(moment) for moment in CronSim(_spelled_out(expression), before))
        # When clocks go back and an hour repeats, CronSim may give a time that has already passed.
        return next((at_ns for at_ns in times if at_ns >= from_ns), NEVER_NS)
    except CronSimError as error:
        raise ValueError(
            f"{str(error).lower()}; give minute, hour, day, month and weekday, "
            'as in "0 16 * * mon-fri"'
        ) from None


def _spelled_out(expression: str) -> str:
    text = expression.strip().lower()
    if text in _NICKNAMES:
        return _NICKNAMES[text]
    if text.startswith("@every"):
        raise ValueError('for a fixed interval, give a period such as "5m" in place of cron')
    if text.startswith("@"):
        raise ValueError(f"the names that can stand for a line are {', '.join(_NICKNAMES)}")
    if text.startswith(("tz=", "cron_tz=")):
        raise ValueError("give the time zone as timezone, apart from the line")
    # Quartz and AWS have "?". They also number weekdays from 1, so their lines would be misread.
    if "?" in text:
        raise ValueError('write "*" for "?", leave out any year, and note that Sunday is 0 here')
    return expression
