"""A hub hears no alarms. So each plain message that is lost is also logged and counted."""

from streamsched.engine.state.context import LaneContext
from streamsched.engine.state.steps import Fields

_KINDS = ("refused", "stale", "missed", "failed")


class PlainTroubles:
    def __init__(self, lane: LaneContext) -> None:
        self._lane = lane
        self._last: Fields | None = None

    def note(self, alarm: Fields) -> None:
        if alarm["type"] == "missed":
            kind = "stale" if alarm.get("maybe_stale") else "missed"
        else:
            kind = "failed" if alarm.get("attempt") else "refused"
        about = {
            "topic": alarm["topic"],
            "detail": alarm.get("detail") or self._cause(kind, alarm["topic"]),
        }
        self._lane.counts[f"plain_{kind}"] += 1
        self._lane.warn(f"intake.{kind}", **about)
        self._last = {"problem": kind, **about, "time": alarm.get("time")}

    def status(self) -> Fields:
        return {kind: self._lane.counts[f"plain_{kind}"] for kind in _KINDS} | {"last": self._last}

    def _cause(self, kind: str, topic: str) -> str:
        """For an alarm that has no `detail`."""
        if kind == "stale":
            return "it may have waited at the broker for longer than its deadline"
        if kind == "refused":
            return "it was shed to make room"
        rule = self._lane.settings.rule_for(topic)
        if rule and rule.online_topic_of(topic) in self._lane.offline_topics:
            return "its deadline passed while its device was offline"
        return "its deadline passed before its turn came"
