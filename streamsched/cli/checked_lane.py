"""The lane that `check` holds a file to. Its settings come from flags and from a config file."""

import argparse
import logging
import re
from dataclasses import dataclass, replace

from streamsched.cli.file_options import timing_for
from streamsched.core.limits import Limit, Rates
from streamsched.core.pacing import DEFAULT_MACHINES
from streamsched.files.numbers import LARGEST
from streamsched.files.table import Table
from streamsched.files.windows import Timing, has_slot_numbers, has_spans_with_units
from streamsched.protocol.times import format_duration
from streamsched.settings.lanes import LaneSettings
from streamsched.settings.loading import ConfigError, load_settings
from streamsched.settings.rates import LimitClock, read_limit
from streamsched.text import FileError, quote

log = logging.getLogger(__name__)

_RATES = {
    "rate": "at most N jobs in any W slots; with --slot, W is a time, as in 30/1s",
    "cost_rate": "likewise for the sum of the cost column",
    "group_rate": "likewise for each value of the group column",
}
_SHOWN_LANES = 20
# These can change which jobs miss on a live lane, and `check` does not model them.
_NOT_APPLIED = ("pool", "max_unacked", "blackouts", "recurring", "margin")


@dataclass(frozen=True, slots=True)
class CheckedLane:
    machines: int
    rates: Rates
    ordered: bool
    timing: Timing

    @property
    def needs(self) -> list[str]:
        """The columns that its limits read."""
        return ["cost"] * bool(self.rates.cost) + ["group"] * bool(self.rates.group or self.ordered)


def add_lane_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "the lane", "A flag replaces the config's setting. Each rate may be given more than once."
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
    for name, meaning in _RATES.items():
        group.add_argument(_flag(name), action="append", metavar="N/W", help=meaning)
    group.add_argument(
        "--ordered", action="store_true", help="a group's jobs leave by release, then file order"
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
    if lane.overload != "warn":
        ignored.append("overload")
    if ignored:
        log.warning("%s: check does not apply %s", arguments.config, ", ".join(ignored))
    return lane


def checked_lane(
    arguments: argparse.Namespace, lane: LaneSettings | None, table: Table
) -> CheckedLane:
    slot_ns = arguments.slot or _implied_slot_ns(arguments, lane, table)
    wall = lane.clock == "wall" if lane else slot_ns is not None
    timing = timing_for(arguments, slot_ns)
    if slot_ns and not arguments.slot and has_slot_numbers(table):
        log.warning("%s: its numbers count slots of %s", table.name, format_duration(slot_ns))
        timing = timing_for(arguments, None)
    slot_ticks = slot_ns if slot_ns and wall else 1

    def limits(name: str) -> tuple[Limit, ...]:
        texts = getattr(arguments, name) or getattr(lane, name, ())
        return tuple(
            _limit(name, text, slot_ticks if wall else None) for text in dict.fromkeys(texts)
        )

    machines, rates = (
        arguments.machines,
        Rates(limits("rate"), limits("cost_rate"), limits("group_rate")),
    )
    if lane is None:
        return CheckedLane(machines, rates, arguments.ordered, timing)
    if machines is DEFAULT_MACHINES and "machines" in lane.model_fields_set:
        machines = lane.machines
    timing = replace(timing, stream=lane.clock == "stream")
    if lane.default_deadline_in is not None:
        span = lane.timebase().span(lane.default_deadline_in)
        timing = replace(timing, default_span=span * (timing.slot_ns or 1) // slot_ticks)
    ordered = arguments.ordered or lane.ordered
    return CheckedLane(machines, rates, ordered, timing)


def _implied_slot_ns(
    arguments: argparse.Namespace, lane: LaneSettings | None, table: Table
) -> int | None:
    if lane:
        return lane.slot_ns if lane.clock == "wall" else None
    if not has_spans_with_units(table) or has_slot_numbers(table):
        return None
    # The jobs are meant for a wall lane, whose default slot depends on whether it has a rate.
    has_rate = any(getattr(arguments, name) for name in _RATES)
    return (LaneSettings(rate=("1/1s",)) if has_rate else LaneSettings()).slot_ns


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _limit(name: str, text: str, slot_ns: int | None) -> Limit:
    try:
        return read_limit(
            name, re.sub(r"(?<=[\d/]) +| +(?=[\d/])", "", text.strip()), LimitClock(slot_ns)
        )
    except ValueError as error:
        aside = "" if slot_ns else " (a window such as 1s needs --slot)"
        raise FileError(f"{_flag(name)} {quote(text)}: {error}{aside}") from None


def _machines(text: str) -> int:
    if not (text.isdecimal() and 1 <= int(text) <= LARGEST):
        raise argparse.ArgumentTypeError(f"{quote(text)} is not a whole number of at least 1")
    return int(text)
