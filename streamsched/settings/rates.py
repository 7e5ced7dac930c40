"""Limits such as "30/1s", as people write them."""

import re
from functools import lru_cache
from typing import Any

from streamsched.core.limits import Limit
from streamsched.protocol.timebase import Timebase
from streamsched.protocol.times import DAY_NS, MILLISECOND_NS

SETTINGS = ("rate", "cost_rate", "group_rate")

_MOST_LIMITS = 8
_LONGEST_WINDOW_NS = 400 * DAY_NS
_RATE = re.compile(r"([0-9][0-9_]{0,17}) ?/ ?(\S.{0,40})")


def as_list(value: object) -> tuple[str, ...]:
    """One limit or several. Whether each is sound depends on the lane's clock."""
    texts: Any = value if isinstance(value, list | tuple) else [value]
    if not all(isinstance(text, str) for text in texts):
        raise ValueError('must be text such as "30/1s", or a list such as ["30/1s", "1000/1h"]')
    if len(texts) > _MOST_LIMITS:
        raise ValueError(f"may list at most {_MOST_LIMITS} limits")
    return tuple(dict.fromkeys(text.strip() for text in texts))


@lru_cache(maxsize=1024)
def read_limit(setting: str, text: str, *, wall: bool) -> Limit:
    """Its window is in ticks."""
    example = '"30/1s", for 30 in any second' if wall else '"3/10", for 3 in any 10 slots'
    wrong = f"must be an amount and a window, such as {example}"
    if not (found := _RATE.fullmatch(text)):
        raise ValueError(wrong)
    amount, span = int(found[1].replace("_", "")), found[2]
    if wall and not re.search("[a-z:]", span, re.IGNORECASE):
        raise ValueError(f"its window needs a unit, as in {example}")
    try:
        # "30/s" and "10/hour" leave out the 1.
        window = Timebase(True).span("1" + span if span.isalpha() else span) if wall else int(span)
    except ValueError:
        raise ValueError(wrong) from None
    if not 1 <= amount <= 2**53 or not 1 <= window < 2**62:
        raise ValueError(f"its amount and its window must be above 0, as in {example}")
    if wall and not MILLISECOND_NS <= window <= _LONGEST_WINDOW_NS:
        raise ValueError(f"its window must lie between 1ms and 400d, as in {example}")
    return Limit(amount, window, f"{setting} {text}")
