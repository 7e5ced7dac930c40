"""How many unacknowledged messages a session may hold, and each subscription's share of them.

nats-server backs a QoS 1 subscription with a consumer, or with two if it ends in `#`. It counts a
whole window for each against a session's total, so many subscriptions need a smaller window.
"""

from collections.abc import Iterable, Sequence
from math import isqrt

from streamsched.errors import StreamschedError

_LARGEST_WINDOW = 1000
_SESSION_TOTAL = 65_535
_MAX_CONSUMERS = isqrt(_SESSION_TOTAL)  # past this, the window cannot give each of them one
_BUSY_ENDINGS = (".jobs", ".acks")


def session_window(filters: Iterable[str] = ()) -> int:
    """The largest window that lets one session subscribe to all these topic filters."""
    consumers = sum(1 + each.endswith("/#") for each in set(filters))
    if consumers > _MAX_CONSUMERS:
        raise StreamschedError(
            f"the service needs {consumers} subscriptions, counting twice each that ends in #, and "
            f"the embedded broker allows {_MAX_CONSUMERS}: join intake rules with wildcards, or "
            "use another broker with --broker"
        )
    return min(_LARGEST_WINDOW, _SESSION_TOTAL // max(1, consumers))


def shares(window: int, subjects: Sequence[str]) -> list[int]:
    """Divide a window among consumers, given their NATS subjects.

    Half of what is spare goes to jobs and acks, so that many quiet topics do not slow those.
    """
    busy = [subject.endswith(_BUSY_ENDINGS) for subject in subjects]
    spare = max(0, window - len(busy))
    bonus = spare // 2 // sum(busy) if any(busy) else 0
    return [1 + (spare - bonus * sum(busy)) // len(busy) + bonus * each for each in busy]
