"""Turns a library user's arguments into limits and a calendar, and checks jobs against them."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import cast, get_args

from streamsched.core.calendar import Calendar
from streamsched.core.gates import BareLoad, cost_in, split_cost
from streamsched.core.limits import UNBOUNDED_MACHINES, GroupRule, Limit, Rates
from streamsched.core.model import Job
from streamsched.core.preference import Prefer

# One limit such as "3/10", or several.
RateSetting = str | Limit | Iterable[str | Limit] | None
CostRateSetting = RateSetting | Mapping[str, RateSetting]
# For each pattern such as "paid-*", a rule such as {"rate": "20/10"}.
GroupsSetting = Mapping[str, Mapping[str, RateSetting]] | None
PreferSetting = str | Iterable[str] | None

_RATE = re.compile(r"\s*([0-9]{1,18})\s*/\s*([0-9]{1,18})\s*")


class _Default(int):
    """A number that the caller did not give."""


DEFAULT_MACHINES: int = _Default(1)


def rates_of(
    rate: RateSetting, cost_rate: CostRateSetting, group_rate: RateSetting, groups: GroupsSetting
) -> Rates:
    costs = cost_rate.items() if isinstance(cost_rate, Mapping) else [(None, cost_rate)]
    return Rates(
        _limits("rate", rate),
        [limit for name, setting in costs for limit in _cost_limits(name, setting)],
        _limits("group_rate", group_rate),
        groups={
            pattern: _group_rule(pattern, rule, group_rate)
            for pattern, rule in (groups or {}).items()
        },
    )


def preferences_of(prefer: PreferSetting) -> tuple[Prefer, ...]:
    chosen = (prefer,) if isinstance(prefer, str) else tuple(prefer or ())
    for each in chosen:
        require_choice("prefer", each, Prefer)
    return cast(tuple[Prefer, ...], chosen)


def require_choice(name: str, value: str, choices: object) -> None:
    if value not in get_args(choices):
        raise ValueError(f"{name} must be one of {get_args(choices)}, not {value!r}")


def calendar_for(machines: int, rates: Rates) -> Calendar:
    if machines is DEFAULT_MACHINES:
        machines = UNBOUNDED_MACHINES if rates else 1
    return Calendar(machines)


def require_sendable(job: Job, rates: Rates) -> None:
    if not _is_cost(job.cost):
        raise ValueError(
            f"job {job.id!r}: cost must be a whole number from 1, or names with whole numbers "
            f"such as {{'input': 1200, 'output': 0}}; not {job.cost!r}"
        )
    if not isinstance(job.group, str | None):
        raise TypeError(f"job {job.id!r}: group must be text, such as 'chat-17', not {job.group!r}")
    total, named = split_cost(job.cost)
    load = BareLoad(total, None, named)
    if name := rates.missing_cost(load):
        raise ValueError(f"job {job.id!r:.80}: cost has no {name!r}, which cost_rate limits")
    if limit := rates.too_small_for(load):
        raise ValueError(
            f"job {job.id!r:.80}: cost {cost_in(load, limit.cost_name)} is more than {limit.name} "
            f"lets through in a whole window: split the job into parts of at most {limit.amount}"
        )


def _is_cost(cost: object) -> bool:
    amounts = list(cost.values()) if isinstance(cost, Mapping) else [cost]
    return all(isinstance(each, int) and each >= 0 for each in amounts) and any(amounts)


def _cost_limits(name: str | None, setting: RateSetting) -> Iterable[Limit]:
    if name is None:
        return _limits("cost_rate", setting)
    return (replace(limit, cost_name=name) for limit in _limits(f"cost_rate {name}", setting))


def _group_rule(pattern: str, rule: object, group_rate: RateSetting) -> GroupRule:
    if not isinstance(rule, Mapping) or rule.keys() - {"rate"}:
        raise ValueError(f'groups[{pattern!r}] must be like {{"rate": "3/10"}}, not {rule!r}')
    if "rate" not in rule:
        return GroupRule(_limits("group_rate", group_rate))
    return GroupRule(_limits(f"groups.{pattern}.rate", rule["rate"]))


def _limits(name: str, setting: RateSetting) -> tuple[Limit, ...]:
    if setting is None:
        return ()
    several = isinstance(setting, Iterable) and not isinstance(setting, str | bytes)
    values: Iterable[object] = setting if several else [setting]  # type: ignore[assignment]
    return tuple(dict.fromkeys(_limit(name, value) for value in values))


def _limit(name: str, value: object) -> Limit:
    if isinstance(value, Limit):
        return value
    if isinstance(value, str) and "calendar" in value:
        raise ValueError(f'{name}: slots have no calendar; give a number of them, as in "3/10"')
    match = _RATE.fullmatch(value) if isinstance(value, str) else None
    amount, window = map(int, match.groups()) if match else (0, 0)
    if not (amount and window):
        raise ValueError(
            f'{name} must be like "3/10", for at most 3 in any 10 slots, or a list of such; '
            f"not {value!r}"
        )
    return Limit(amount, window, f"{name} {amount}/{window}")
