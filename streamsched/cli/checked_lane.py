"""The lane that `check` holds a file to. Its settings come from flags and from a config file."""

import argparse
import logging
import re
import time
from dataclasses import dataclass, replace
from typing import Any, get_args

from streamsched.cli.file_options import timing_for
from streamsched.cli.limit_options import RATE_FLAGS, by_pattern, flag_of
from streamsched.core.calendar import Calendar
from streamsched.core.limits import Rates
from streamsched.core.pacing import DEFAULT_MACHINES, calendar_for
from streamsched.core.preference import Prefer
from streamsched.files import JobFile
from streamsched.files.numbers import LARGEST
from streamsched.files.table import Table
from streamsched.files.windows import Timing, has_slot_numbers, has_spans_with_units
from streamsched.protocol.requests import COST_NAME
from streamsched.protocol.timebase import Timebase
from streamsched.protocol.times import DAY_NS, format_duration
from streamsched.settings.lanes import LaneSettings
from streamsched.settings.loading import ConfigError, load_settings
from streamsched.settings.pacing import GroupSettings
from streamsched.settings.rates import LimitClock, read_limit
from streamsched.text import FileError, quote

log = logging.getLogger(__name__)

_SHOWN_LANES = 20
# These can change which jobs miss on a live lane, and `check` does not model them.
_NOT_APPLIED = ("pool", "max_unacked", "group_max_unacked", "recurring", "margin")
# Weekly blackouts are listed day by day, so the file's length in time must be bounded.
_LONGEST_WITH_BLACKOUTS_NS = 36_500 * DAY_NS


@dataclass(frozen=True, slots=True)
class CheckedLane:
    settings: LaneSettings
    machines: int
    timing: Timing
    step_ns: int | None
    """The length of a slot, if the lane's windows and blackouts are real times."""

    @property
    def needs(self) -> list[str]:
        """The columns that its limits read."""
        rates = self.settings.rates(self.step_ns)
        costs = ["cost" if name is None else f"cost.{name}" for name in rates.cost_names]
        return costs + ["group"] * bool(rates.group or self.settings.ordered)

    def capacity_for(self, file: JobFile) -> tuple[Calendar, Rates]:
        """A file of slot numbers is taken to start now."""
        timebase, first = Timebase(False), 0
        if self.step_ns:
            timebase = Timebase(True, self.step_ns)
            first = timebase.up(file.timeline.origin_ns if file.timeline else time.time_ns())
        since = first * timebase.slot_ticks
        rates = self.settings.rates(self.step_ns, since)
        length = max((job.deadline for job in file.jobs), default=0) * timebase.slot_ticks
        weekly = any(blackout.timezone for blackout in self.settings.blackouts)
        if weekly and length > _LONGEST_WITH_BLACKOUTS_NS:
            raise FileError("with weekly blackouts, the jobs must end within 100 years")
        closed = [
            (max(0, start - first), end - first)
            for blackout in self.settings.blackouts
            for start, end in blackout.slots(timebase, since, since + length)
            if end > first
        ]
        return Calendar(calendar_for(self.machines, rates).machines, closed), rates


def add_lane_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "the lane",
        "A flag replaces the config's setting. Each rate may be given more than once. In a file of "
        "slot numbers, W is a number of slots.",
    )
    group.add_argument("--config", metavar="FILE", help="take a lane's settings from a TOML file")
    group.add_argument("--lane", metavar="NAME", help="which lane, if the file has several")
    group.add_argument(
        "--machines",
        type=_machines,
        default=DEFAULT_MACHINES,
        metavar="N",
        help="jobs a slot (default: 1; with a rate, no bound)",
    )
    for name, meaning in RATE_FLAGS.items():
        group.add_argument(flag_of(name), action="append", type=_tidy, metavar="N/W", help=meaning)
    group.add_argument(
        "--ordered", action="store_true", help="a group's jobs leave by release, then file order"
    )
    group.add_argument(
        "--prefer",
        action="append",
        choices=get_args(Prefer),
        help="who goes first while no deadline is at risk; may be repeated",
    )


def configured_lane(arguments: argparse.Namespace) -> LaneSettings | None:
    if arguments.config is None:
        if arguments.lane is not None:
            raise ConfigError("--lane names a lane of a config file, so it needs --config")
        return None
    settings = load_settings(arguments.config)
    names = list(settings.named_lanes())
    only = names[0] if len(names) == 1 and not settings.templates else "default"
    if (lane := settings.for_lane(arguments.lane or only)) is None:
        problem = f"has no lane {quote(arguments.lane)}" if arguments.lane else "needs --lane"
        choices = ", ".join([*names, *settings.templates][:_SHOWN_LANES])
        raise ConfigError(f"{arguments.config} {problem}; its lanes are {choices}")
    ignored = [name for name in _NOT_APPLIED if getattr(lane, name)]
    ignored += ["max_unacked in groups"] * any(each.max_unacked for each in lane.groups.values())
    ignored += ["count_from"] * (lane.count_from != "dispatch")
    ignored += ["overload"] * (lane.overload != "warn")
    if ignored:
        log.warning("%s: check does not apply %s", arguments.config, ", ".join(ignored))
    groups = {pattern: GroupSettings(rate=each.rate) for pattern, each in lane.groups.items()}
    return lane.model_copy(update={"group_max_unacked": None, "groups": groups})


def cost_names(arguments: argparse.Namespace, lane: LaneSettings | None) -> list[str]:
    texts = arguments.cost_rate or (lane.cost_rate if lane else ())
    return [found[0] for text in texts if (found := re.match(COST_NAME, text))]


def checked_lane(
    arguments: argparse.Namespace, lane: LaneSettings | None, table: Table
) -> CheckedLane:
    slot_ns = arguments.slot or _implied_slot_ns(arguments, lane, table)
    step_ns = slot_ns if lane is None or lane.clock == "wall" else None
    timing = timing_for(arguments, slot_ns)
    if slot_ns and not arguments.slot and has_slot_numbers(table):
        log.warning("%s: its numbers count slots of %s", table.name, format_duration(slot_ns))
        timing = timing_for(arguments, None)
    lane = lane or LaneSettings(timezone=str(arguments.timezone or "UTC"))
    timing = replace(timing, stream=lane.clock == "stream")
    if lane.default_deadline_in is not None:
        span = lane.timebase().span(lane.default_deadline_in)
        timing = replace(timing, default_span=span * (timing.slot_ns or 1) // (step_ns or 1))
    machines = arguments.machines
    if machines is DEFAULT_MACHINES and "machines" in lane.model_fields_set:
        machines = lane.machines
    return CheckedLane(
        lane.model_copy(update=_flags(arguments, step_ns)), machines, timing, step_ns
    )


def _flags(arguments: argparse.Namespace, step_ns: int | None) -> dict[str, Any]:
    """The settings that flags replace."""

    def limits(name: str, texts: list[str] | None) -> tuple[str, ...]:
        for text in texts or ():
            try:
                read_limit(name, text, LimitClock(step_ns))
            except ValueError as error:
                aside = "" if step_ns else " (a window such as 1s needs --slot)"
                raise FileError(f"{flag_of(name)} {quote(text)}: {error}{aside}") from None
        return tuple(dict.fromkeys(texts or ()))

    for_all, patterns = by_pattern(arguments.group_rate or ())
    given = {
        "rate": limits("rate", arguments.rate),
        "cost_rate": limits("cost_rate", arguments.cost_rate),
        "group_rate": limits("group_rate", for_all),
        "groups": {
            pattern: GroupSettings.model_construct(rate=limits("group_rate", texts))
            for pattern, texts in patterns.items()
        },
        "ordered": arguments.ordered,
        "prefer": tuple(each for each in get_args(Prefer) if each in (arguments.prefer or ())),
    }
    return {name: value for name, value in given.items() if value}


def _implied_slot_ns(
    arguments: argparse.Namespace, lane: LaneSettings | None, table: Table
) -> int | None:
    if lane:
        return lane.slot_ns if lane.clock == "wall" else None
    if not has_spans_with_units(table) or has_slot_numbers(table):
        return None
    # The jobs are meant for a wall lane, whose default slot depends on whether it has a rate.
    has_rate = any(getattr(arguments, name) for name in RATE_FLAGS)
    return (LaneSettings(rate=("1/1s",)) if has_rate else LaneSettings()).slot_ns


def _tidy(limit: str) -> str:
    """Remove the spaces in and around numbers, as in "1 000 / 1 s"."""
    name, equals, rest = limit.strip().rpartition("=")
    return name + equals + re.sub(r"(?<=[\d/]) +| +(?=/)", "", rest)


def _machines(text: str) -> int:
    if not (text.isdecimal() and 1 <= int(text) <= LARGEST):
        raise argparse.ArgumentTypeError(f"{quote(text)} is not a whole number of at least 1")
    return int(text)
