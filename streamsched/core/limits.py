"""Limits of the form "at most so much in any window". `windows.py` enforces them.

Every limit works the same way. Its scope says whose jobs it counts: the whole lane's, or those of
each group by itself. Its measure says what it adds up: the number of jobs, or one of their costs.
Its window either slides, or is a period of the calendar.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from fnmatch import translate
from typing import Literal, NamedTuple, Protocol

from streamsched.core.gates import NEVER, BareLoad, Load, cost_in

# A rate lane has this many machines unless it is given a number.
UNBOUNDED_MACHINES = 100_000

Scope = Literal["lane", "group"]
Measure = Literal["jobs", "cost"]


class Periods(Protocol):
    """Divides time into periods, such as the days of a time zone."""

    def number(self, at: int) -> int:
        """Each period has a higher number than the one before."""

    def end(self, at: int) -> int:
        """The first time of a later period."""


@dataclass(frozen=True, slots=True)
class Limit:
    """At most `amount` in any `window`. The name is what users see, such as "rate 30/1s".

    With `periods` it is at most `amount` in each period, and no period is longer than `window`.
    """

    amount: int
    window: int
    name: str
    scope: Scope = "lane"
    measure: Measure = "jobs"
    cost_name: str | None = None
    periods: Periods | None = None

    def __post_init__(self) -> None:
        if self.amount < 1 or self.window < 1:
            raise ValueError(f"{self.name}: the amount and the window must each be at least 1")

    def expiry(self, at: int) -> int:
        """When a job that goes at this time stops counting."""
        return self.periods.end(at) if self.periods else at + self.window


class GroupRule(NamedTuple):
    """What holds for each group of some kind, by itself."""

    limits: tuple[Limit, ...] = ()
    max_unacked: int = NEVER


class Rates:
    """All the limits of one lane. Each argument holds those of the setting with its name.

    A group follows the rule of the first pattern in `groups` that matches its name, if any.
    """

    def __init__(
        self,
        rate: Iterable[Limit] = (),
        cost_rate: Iterable[Limit] = (),
        group_rate: Iterable[Limit] = (),
        group_max_unacked: int = NEVER,
        groups: Mapping[str, GroupRule] | None = None,
    ) -> None:
        self.jobs = tuple(rate)
        self.cost = tuple(replace(limit, measure="cost") for limit in cost_rate)
        self.cost_names = tuple(dict.fromkeys(limit.cost_name for limit in self.cost))
        rules = [*(groups or {}).values(), GroupRule(tuple(group_rate), group_max_unacked)]
        self.group_rules = tuple(_for_groups(rule) for rule in rules)
        self.group = tuple(dict.fromkeys(n for rule in self.group_rules for n in rule.limits))
        self.caps_groups = any(rule.max_unacked < NEVER for rule in rules)
        self.limits = self.jobs + self.cost + self.group
        self.by_calendar = any(limit.periods for limit in self.limits)
        # A dispatch counts against some limit for this long at most.
        self.widest = max((limit.window for limit in self.limits), default=1)
        self.narrowest = min((limit.window for limit in self.limits), default=1)
        self._patterns = tuple(groups or ())
        self._matcher = _matcher(self._patterns) if groups else None

    def __bool__(self) -> bool:
        return bool(self.limits)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Rates) and self._content == other._content

    def __repr__(self) -> str:
        return f"Rates{self._content}"

    def rule_for(self, group: str) -> GroupRule:
        found = self._matcher and self._matcher.match(group)
        return self.group_rules[int(str(found.lastgroup)[1:]) if found else -1]

    def too_small_for(self, job: Load) -> Limit | None:
        """A limit that could never let this job through."""
        for limit in self.cost:
            if cost_in(job, limit.cost_name) > limit.amount:
                return limit
        return None

    def missing_cost(self, job: Load) -> str | None:
        """A name that has a limit, and that the job's named costs leave out."""
        if (named := job.named_costs) is None:
            return None
        return next((name for name in self.cost_names if name and name not in named), None)

    def costliest_load(self) -> Load:
        """No job that the limits could let through waits longer than this."""
        amounts: dict[str | None, int] = {}
        for limit in self.cost:
            amounts[limit.cost_name] = min(limit.amount, amounts.get(limit.cost_name, NEVER))
        named = {name: amount for name, amount in amounts.items() if name is not None}
        return BareLoad(amounts.get(None, 1), None, named)

    @property
    def _content(self) -> tuple[object, ...]:
        return self.jobs, self.cost, self._patterns, self.group_rules


def _for_groups(rule: GroupRule) -> GroupRule:
    return rule._replace(limits=tuple(replace(limit, scope="group") for limit in rule.limits))


def _matcher(patterns: Iterable[str]) -> re.Pattern[str]:
    """In a pattern only `*` is special. The match's last group gives the pattern's number."""
    literal = (re.sub(r"[\[?]", r"[\g<0>]", pattern) for pattern in patterns)
    return re.compile("|".join(f"{translate(p)}(?P<p{at}>)" for at, p in enumerate(literal)))
