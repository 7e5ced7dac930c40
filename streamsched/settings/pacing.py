"""The settings that say how fast a lane may send, and who goes first."""

from functools import lru_cache
from typing import Annotated, Literal, get_args

from pydantic import AfterValidator, BeforeValidator, Field

from streamsched.core.gates import NEVER
from streamsched.core.limits import GroupRule, Limit, Rates
from streamsched.core.preference import Prefer
from streamsched.protocol import cron
from streamsched.protocol.limits import SettingsModel
from streamsched.settings import rates
from streamsched.settings.rates import LimitClock

_MOST_PATTERNS = 1000
_LONGEST_PATTERN = 256


def not_boolean(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("must be a whole number")
    return value


def _preferences(value: object) -> tuple[object, ...]:
    given, known = value if isinstance(value, list | tuple) else [value], get_args(Prefer)
    if not all(each in known for each in given):
        raise ValueError('must be "priority", "turns", or both, as in ["priority", "turns"]')
    return tuple(each for each in known if each in given)


def _timezone(name: str) -> str:
    cron.check_timezone(name)
    return name


RateList = Annotated[tuple[str, ...], BeforeValidator(rates.as_list)]
MaxUnacked = Annotated[int, BeforeValidator(not_boolean), Field(ge=1)]


class GroupSettings(SettingsModel):
    """What is left out here comes from the lane's `group_rate` and `group_max_unacked`."""

    rate: RateList | None = None
    max_unacked: MaxUnacked | None = None


def _patterns(groups: dict[str, GroupSettings]) -> dict[str, GroupSettings]:
    if not all(0 < len(each) <= _LONGEST_PATTERN and each.isprintable() for each in groups):
        raise ValueError(
            f"a pattern must be 1 to {_LONGEST_PATTERN} printable characters, "
            'with "*" for any text, as in "paid-*"'
        )
    return groups


class PacingSettings(SettingsModel):
    rate: RateList = ()
    cost_rate: Annotated[tuple[str, ...], BeforeValidator(rates.as_cost_list)] = ()
    group_rate: RateList = ()
    group_max_unacked: MaxUnacked | None = None
    groups: Annotated[dict[str, GroupSettings], AfterValidator(_patterns)] = Field(
        default_factory=dict, max_length=_MOST_PATTERNS
    )
    timezone: Annotated[str, Field(max_length=64), AfterValidator(_timezone)] = "UTC"
    count_from: Literal["dispatch", "answer"] = "dispatch"
    prefer: Annotated[tuple[Prefer, ...], BeforeValidator(_preferences)] = ()

    def rates(self, step_ns: int | None, origin_ns: int = 0) -> Rates:
        """The limits, with their windows in steps. See `LimitClock` for the arguments."""
        texts = self.rate, self.cost_rate, self.group_rate
        clock = LimitClock(step_ns, self.timezone, origin_ns)
        return _read(texts, self.group_max_unacked, tuple(self.groups.items()), clock)


# The lanes of a template share one result.
@lru_cache(maxsize=256)
def _read(
    texts: tuple[tuple[str, ...], ...],
    max_unacked: int | None,
    groups: tuple[tuple[str, GroupSettings], ...],
    clock: LimitClock,
) -> Rates:
    def limits(setting: str, its_texts: tuple[str, ...]) -> tuple[Limit, ...]:
        try:
            return tuple(rates.read_limit(setting, text, clock) for text in its_texts)
        except ValueError as error:
            raise ValueError(f"{setting}: {error}") from None

    rate, cost_rate, group_rate = map(limits, rates.SETTINGS, texts)
    rules = {
        pattern: GroupRule(
            group_rate if group.rate is None else limits(f"groups.{pattern}.rate", group.rate),
            group.max_unacked or max_unacked or NEVER,
        )
        for pattern, group in groups
    }
    return Rates(rate, cost_rate, group_rate, max_unacked or NEVER, rules)
