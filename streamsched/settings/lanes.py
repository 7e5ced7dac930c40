"""What can be set for a lane, and which lanes there are."""

import re
from collections.abc import Callable
from fnmatch import fnmatchcase
from functools import partial
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainValidator,
    TypeAdapter,
    model_validator,
)

from streamsched.core.limits import UNBOUNDED_MACHINES
from streamsched.core.model import OnMiss, OverloadPolicy
from streamsched.protocol import topics
from streamsched.protocol.limits import Limits, SettingsModel, duration
from streamsched.protocol.requests import Machines, Recur
from streamsched.protocol.spans import NUMBER, parse_duration
from streamsched.protocol.timebase import Timebase
from streamsched.protocol.times import DAY_NS, MILLISECOND_NS, SECOND_NS
from streamsched.settings import rates
from streamsched.settings.blackouts import Blackout
from streamsched.settings.home_assistant import HomeAssistant
from streamsched.settings.intake import IntakeRule, OnStale, check_together

Name = Annotated[str, AfterValidator(topics.check_name)]
RateList = Annotated[tuple[str, ...], BeforeValidator(rates.as_list)]
_MOST_RULES = 256
_HORIZON_SLOTS: TypeAdapter[int] = TypeAdapter(Annotated[int, Field(ge=1, le=100_000)])


def slot_length(value: object) -> int:
    slot_ns = parse_duration(value)
    # A bare number means seconds, so `slot = 100` would be a thousand times slower than was meant.
    if slot_ns >= 10 * SECOND_NS and NUMBER.fullmatch(str(value).strip()):
        raise ValueError(f'needs a unit, as in "{value}ms" or "{value}s"')
    if not MILLISECOND_NS <= slot_ns <= 7 * DAY_NS or slot_ns % 1000:
        raise ValueError("must lie between 1ms and 7d, in whole microseconds")
    return slot_ns


def _lease(value: object) -> int:
    if not 100 * MILLISECOND_NS <= (lease_ns := parse_duration(value)) <= 7 * DAY_NS:
        raise ValueError("must lie between 100ms and 7d")
    return lease_ns


def _not_boolean(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("must be a whole number")
    return value


def _horizon(value: object) -> int | str:
    """A number of slots, or a span with a unit."""
    if isinstance(value, str) and not value.strip().isdigit():
        parse_duration(value)
        return value
    return _HORIZON_SLOTS.validate_python(value)


def _one_or_list(value: object) -> object:
    return value if isinstance(value, list | tuple) else [value]


def _check_pattern(pattern: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_*-]{1,128}", pattern) or not 1 <= pattern.count("*") <= 3:
        raise ValueError('must be a lane name with "*" for any text, such as "lamp-*"')
    return pattern


class LaneSettings(SettingsModel):
    clock: Literal["wall", "stream", "manual"] = "wall"
    slot_ns: Annotated[int, BeforeValidator(slot_length)] = duration("slot", "100ms")
    machines: Annotated[Machines, BeforeValidator(_not_boolean)] = 1
    on_miss: OnMiss = "drop"
    overload: OverloadPolicy = "warn"
    margin: Annotated[int, Field(ge=0, le=1_000_000)] = 0
    default_deadline_in: Any = None
    ack_timeout: Any = None
    max_attempts: Annotated[int, Field(ge=1)] = 3
    forward_allow: tuple[Annotated[str, AfterValidator(topics.check_filter)], ...] = ()
    forward_spaces: bool = False
    dispatch_per_machine: bool = False
    horizon: Annotated[int | str, PlainValidator(_horizon)] = 600
    blackouts: tuple[Blackout, ...] = ()
    recurring: tuple[Recur, ...] = ()
    rate: RateList = ()
    cost_rate: RateList = ()
    group_rate: RateList = ()
    max_unacked: Annotated[int, BeforeValidator(_not_boolean), Field(ge=1)] | None = None
    ordered: bool = False
    intake: Annotated[tuple[IntakeRule, ...], Field(max_length=_MOST_RULES)] = ()
    home_assistant: HomeAssistant | None = None
    on_stale: OnStale = "mark"
    forward_retain: bool = False
    forward_qos0: bool = False
    forward_expiry: bool = True
    retry_backoff: Annotated[tuple[Any, ...], BeforeValidator(_one_or_list)] = ()
    pool: bool = False
    lease_ns: Annotated[int, BeforeValidator(_lease)] = duration("lease", "10s")
    keep_failed_ns: Annotated[int, BeforeValidator(parse_duration)] = duration("keep_failed", "7d")

    def deadline_of(self, rule: IntakeRule) -> Any:
        return self.default_deadline_in if rule.deadline_in is None else rule.deadline_in

    @property
    def expects_answers(self) -> bool:
        return self.pool or self.ack_timeout is not None

    def timebase(self) -> Timebase:
        return Timebase(True, self.slot_ns) if self.clock == "wall" else Timebase(False)

    @model_validator(mode="before")
    @classmethod
    def _take_rate_defaults(cls, values: Any) -> Any:
        """Where limits or workers are the capacity, a slot is only the resolution in time."""
        if not isinstance(values, dict):
            return values
        if values.get("pool") and values.get("dispatch_per_machine"):
            raise ValueError("dispatch_per_machine: a pool has a topic for each worker instead")
        only_workers = values.get("pool") and "slot" not in values and "machines" not in values
        if not (only_workers or any(values.get(name) for name in rates.SETTINGS)):
            return values
        if values.get("dispatch_per_machine") and "machines" not in values:
            raise ValueError("dispatch_per_machine: on a rate lane it needs machines")
        wall = values.get("clock", "wall") == "wall"
        timing = {"slot": "1ms", "horizon": "1m"} if wall else {}
        return {"machines": UNBOUNDED_MACHINES, **timing, **values}

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        timebase = self.timebase()
        for name in ("default_deadline_in", "ack_timeout"):
            if (value := getattr(self, name)) is not None:
                _check(name, partial(_positive, timebase, value))
        for number, blackout in enumerate(self.blackouts):
            _check(f"blackouts[{number}]", partial(blackout.slots, timebase, 0, 0))
        for name in rates.SETTINGS:
            for text in getattr(self, name):
                _check(name, partial(rates.read_limit, name, text, wall=timebase.wall))
        for number, rule in enumerate(self.intake):
            if (span := self.deadline_of(rule)) is None:
                raise ValueError(f"intake[{number}]: needs deadline_in, or default_deadline_in")
            _check(f"intake[{number}].deadline_in", partial(_positive, timebase, span))
        for span in self.retry_backoff:
            _check("retry_backoff", partial(timebase.span, span))
        for name in ("max_unacked", "retry_backoff"):
            if getattr(self, name) and not self.expects_answers:
                raise ValueError(f"{name}: needs ack_timeout or pool, or else no worker answers")
        if self.pool and not timebase.wall:
            raise ValueError('pool: needs clock = "wall", since leases run on real time')
        if "lease_ns" in self.model_fields_set and not self.pool:
            raise ValueError("lease: needs pool = true")
        if isinstance(self.horizon, str) and not timebase.wall:
            raise ValueError("horizon: must be a whole number of slots on this lane")
        if self.margin and (self.overload == "warn" or not timebase.wall):
            raise ValueError('margin: needs a wall lane with overload = "reject" or "shed"')
        if len({each.id for each in self.recurring}) < len(self.recurring):
            raise ValueError("recurring: two jobs have the same id")
        return self


def _positive(timebase: Timebase, value: object) -> None:
    if timebase.span(value) == 0:
        raise ValueError("must be more than 0")


def _check(name: str, check: Callable[[], object]) -> None:
    try:
        check()
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


class EngineSettings(SettingsModel):
    prefix: Annotated[str, AfterValidator(topics.check_prefix)] = topics.DEFAULT_PREFIX
    node: Name = "main"
    lanes: dict[Name, LaneSettings] = Field(default_factory=dict)
    templates: dict[Annotated[str, AfterValidator(_check_pattern)], LaneSettings] = Field(
        default_factory=dict
    )
    limits: Limits = Field(default_factory=Limits)

    @model_validator(mode="after")
    def _check_intake(self) -> Self:
        for pattern, template in self.templates.items():
            if template.intake:
                raise ValueError(f'templates."{pattern}".intake: needs a named lane')
        rules = [
            (f"lanes.{name}.intake[{number}]", rule, lane.forward_spaces)
            for name, lane in self.lanes.items()
            for number, rule in enumerate(lane.intake)
        ]
        if len(rules) > _MOST_RULES:
            raise ValueError(f"there may be at most {_MOST_RULES} intake rules")
        check_together(self.prefix, rules)
        return self

    def named_lanes(self) -> dict[str, LaneSettings]:
        return self.lanes if self.lanes or self.templates else {"default": LaneSettings()}

    def intake_filters(self, owns: Callable[[str], bool] = lambda lane: True) -> list[str]:
        lanes = (lane for name, lane in self.lanes.items() if lane.intake and owns(name))
        return [rule.topic for lane in lanes for rule in lane.intake]

    def for_lane(self, name: str) -> LaneSettings | None:
        """A named lane's settings, or else those of the first template that matches."""
        if named := self.named_lanes().get(name):
            return named
        fitting = (lane for pattern, lane in self.templates.items() if fnmatchcase(name, pattern))
        return next(fitting, None) if topics.is_name(name) else None
