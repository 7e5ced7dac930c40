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
    ValidationError,
    model_validator,
)

from streamsched.core.limits import UNBOUNDED_MACHINES, Rates
from streamsched.core.model import OnMiss, OverloadPolicy
from streamsched.protocol import topics
from streamsched.protocol.limits import Limits, SettingsModel, duration
from streamsched.protocol.requests import Machines, Recur
from streamsched.protocol.spans import NUMBER, parse_duration
from streamsched.protocol.timebase import Timebase
from streamsched.protocol.times import DAY_NS, MILLISECOND_NS, SECOND_NS, format_duration
from streamsched.settings import rates
from streamsched.settings.blackouts import Blackout
from streamsched.settings.home_assistant import HomeAssistant
from streamsched.settings.intake import IntakeRule, OnStale, check_intake, subscriptions
from streamsched.settings.pacing import MaxUnacked, PacingSettings, not_boolean

Name = Annotated[str, AfterValidator(topics.check_name)]
# The settings of a lane that can change while it runs.
LIVE_SETTINGS = (
    *PacingSettings.model_fields,
    "machines",
    "slot_ns",
    "on_miss",
    "overload",
    "margin",
    "blackouts",
    "horizon",
    "default_deadline_in",
    "max_attempts",
    "max_unacked",
    "retry_backoff",
    "forward_expiry",
    "keep_failed_ns",
)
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


class LaneSettings(PacingSettings):
    clock: Literal["wall", "stream", "manual"] = "wall"
    slot_ns: Annotated[int, BeforeValidator(slot_length)] = duration("slot", "100ms")
    machines: Annotated[Machines, BeforeValidator(not_boolean)] = 1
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
    max_unacked: MaxUnacked | None = None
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

    def rule_for(self, topic: str) -> IntakeRule | None:
        return next((rule for rule in self.intake if topics.matches(rule.topic, topic)), None)

    def deadline_of(self, rule: IntakeRule) -> Any:
        return self.default_deadline_in if rule.deadline_in is None else rule.deadline_in

    @property
    def expects_answers(self) -> bool:
        return self.pool or self.ack_timeout is not None

    def timebase(self) -> Timebase:
        return Timebase(True, self.slot_ns) if self.clock == "wall" else Timebase(False)

    @property
    def coalesces(self) -> bool:
        return any(rule.coalesce for rule in self.intake)

    @property
    def hears_availability(self) -> bool:
        return any(rule.online_topic for rule in self.intake)

    def unreachable_rate(self) -> str | None:
        """Why the lane's slots let fewer jobs through than one of its rates, if they do."""
        slot = format_duration(self.slot_ns)
        for limit in self.rates(1).jobs if self.clock == "wall" else ():
            since = f"{limit.name.removeprefix('rate ')} cannot be reached, since"
            if limit.window < self.slot_ns:
                return f"{since} its window is rounded up to a slot of {slot}"
            if (most := self.machines * -(-limit.window // self.slot_ns)) < limit.amount:
                return f"{since} {self.machines:,} in each slot of {slot} makes only {most:,}"
        return None

    def changed(self, values: dict[str, Any]) -> Self:
        """A copy with other values. Only those of `PacingSettings` may be as people write them."""
        given = {name: values[name] for name in PacingSettings.model_fields if name in values}
        try:
            pacing = PacingSettings.model_validate(given)
        except ValidationError as error:
            problem = error.errors()[0]
            cause = problem["msg"].removeprefix("Value error, ")
            raise ValueError(f"{'.'.join(map(str, problem['loc']))[:300]}: {cause}") from None
        copy = self.model_copy(update=values | {name: getattr(pacing, name) for name in given})
        copy.check()
        return copy

    @model_validator(mode="before")
    @classmethod
    def _take_rate_defaults(cls, values: Any) -> Any:
        """Where limits or workers are the capacity, a slot is only the resolution in time."""
        if not isinstance(values, dict):
            return values
        if values.get("pool") and values.get("dispatch_per_machine"):
            raise ValueError("dispatch_per_machine: a pool has a topic for each worker instead")
        only_workers = values.get("pool") and "slot" not in values and "machines" not in values
        if not (only_workers or _names_a_rate(values)):
            return values
        if values.get("dispatch_per_machine") and "machines" not in values:
            raise ValueError("dispatch_per_machine: on a rate lane it needs machines")
        wall = values.get("clock", "wall") == "wall"
        timing = {"slot": "1ms", "horizon": "1m"} if wall else {}
        return {"machines": UNBOUNDED_MACHINES, **timing, **values}

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        self.check()
        return self

    def check(self) -> None:
        """Raise a ValueError if some settings do not go together."""
        timebase = self.timebase()
        for name in ("default_deadline_in", "ack_timeout"):
            if (value := getattr(self, name)) is not None:
                _check(name, partial(_positive, timebase, value))
        for number, blackout in enumerate(self.blackouts):
            _check(f"blackouts[{number}]", partial(blackout.slots, timebase, 0, 0))
        self._check_answers(self.rates(1 if timebase.wall else None))
        for number, rule in enumerate(self.intake):
            if (span := self.deadline_of(rule)) is None:
                raise ValueError(f"intake[{number}]: needs deadline_in, or default_deadline_in")
            _check(f"intake[{number}].deadline_in", partial(_positive, timebase, span))
            if rule.reply_topic and (self.ack_timeout is None or self.pool):
                raise ValueError(
                    f"intake[{number}].reply_topic: needs a lane that is no pool, and has "
                    'ack_timeout to say how long a reply may take, as in ack_timeout = "10s"'
                )
        if "turns" in self.prefer and self.coalesces:
            raise ValueError('prefer: "turns" would break the order of arrival that coalesce keeps')
        for span in self.retry_backoff:
            _check("retry_backoff", partial(timebase.span, span))
        if self.pool and not timebase.wall:
            raise ValueError('pool: needs clock = "wall", since leases run on real time')
        if "lease_ns" in self.model_fields_set and not self.pool:
            raise ValueError("lease: needs pool = true")
        if isinstance(self.horizon, str) and not timebase.wall:
            raise ValueError("horizon: must be a whole number of slots on this lane")
        if self.margin and not (timebase.wall and (self.overload != "warn" or self.prefer)):
            raise ValueError(
                'margin: needs a wall lane with overload = "reject" or "shed", or prefer'
            )
        if len({each.id for each in self.recurring}) < len(self.recurring):
            raise ValueError("recurring: two jobs have the same id")

    def _check_answers(self, limits: Rates) -> None:
        cap = "group_max_unacked" if self.group_max_unacked else "max_unacked in groups"
        # With these, when a job can go depends on answers, which no proof can foresee.
        unforeseeable = {
            'count_from = "answer"': self.count_from == "answer",
            cap: limits.caps_groups,
        }
        needing = {"max_unacked": self.max_unacked, "retry_backoff": self.retry_backoff}
        for name, is_set in (needing | unforeseeable).items():
            if is_set and not self.expects_answers:
                raise ValueError(f"{name}: needs ack_timeout or pool, or else no worker answers")
        for name, is_set in (unforeseeable | {"online_topic": self.hears_availability}).items():
            if is_set and self.overload == "reject":
                raise ValueError(
                    f'overload: "reject" cannot keep its promise with {name}, because the lane '
                    'cannot know how long jobs will wait; use "warn" or "shed"'
                )


def _names_a_rate(values: dict[str, Any]) -> bool:
    groups = values.get("groups")
    rules = groups.values() if isinstance(groups, dict) else ()
    in_groups = (r.get("rate") if isinstance(r, dict) else getattr(r, "rate", None) for r in rules)
    return any(values.get(name) for name in rates.SETTINGS) or any(in_groups)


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
        rules = {name: lane.intake for name, lane in self.lanes.items()}
        if sum(map(len, rules.values())) > _MOST_RULES:
            raise ValueError(f"there may be at most {_MOST_RULES} intake rules")
        check_intake(self.prefix, rules)
        return self

    def named_lanes(self) -> dict[str, LaneSettings]:
        return self.lanes if self.lanes or self.templates else {"default": LaneSettings()}

    def intake_filters(self, owns: Callable[[str], bool] = lambda lane: True) -> list[str]:
        lanes = (lane for name, lane in self.lanes.items() if lane.intake and owns(name))
        return subscriptions(rule for lane in lanes for rule in lane.intake)

    def for_lane(self, name: str) -> LaneSettings | None:
        """A named lane's settings, or else those of the first template that matches."""
        if named := self.named_lanes().get(name):
            return named
        fitting = (lane for pattern, lane in self.templates.items() if fnmatchcase(name, pattern))
        return next(fitting, None) if topics.is_name(name) else None
