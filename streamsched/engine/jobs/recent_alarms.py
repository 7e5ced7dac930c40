"""A lane's latest alarms, for the dashboard. Like alarms are counted, so they bury no other."""

from collections.abc import Iterator
from typing import NamedTuple

from streamsched.engine.state.steps import Fields

_KEPT_OF_A_TYPE = 5


class LikeAlarms(NamedTuple):
    """Alarms with the same type, cause and error."""

    last_ns: int
    first_ns: int
    times: int
    last: Fields


class RecentAlarms:
    def __init__(self) -> None:
        self._by_type: dict[str, dict[object, LikeAlarms]] = {}  # the latest comes last in each

    def __iter__(self) -> Iterator[LikeAlarms]:
        """The latest comes first."""
        kept = [like for alarms in self._by_type.values() for like in alarms.values()]
        return iter(sorted(kept, key=lambda like: -like.last["seq"]))

    def add(self, alarm: Fields, now_ns: int) -> None:
        alarms = self._by_type.setdefault(alarm["type"], {})
        likeness = alarm.get("cause"), alarm.get("reason"), alarm.get("detail")
        if like := alarms.pop(likeness, None):
            alarms[likeness] = LikeAlarms(now_ns, like.first_ns, like.times + 1, alarm)
            return
        alarms[likeness] = LikeAlarms(now_ns, now_ns, 1, alarm)
        if len(alarms) > _KEPT_OF_A_TYPE:
            del alarms[next(iter(alarms))]
