"""Which devices have said that they are offline. A group waits while its device is."""

from collections.abc import Iterator

from streamsched.engine.jobs.table import JobTable
from streamsched.engine.state.context import LaneContext
from streamsched.journal.tables import Row
from streamsched.protocol.topics import matches

_ROW_BYTES = 128


class OfflineGroups:
    """A group's device is the one whose `online_topic` its newest job names."""

    def __init__(self, lane: LaneContext, jobs: JobTable) -> None:
        self.topics = lane.offline_topics
        self._lane = lane
        self._jobs = jobs

    def __contains__(self, group: object) -> bool:
        return bool(self.topics) and self.topic_of(str(group)) in self.topics

    def topic_of(self, group: str) -> str | None:
        by_group = self._jobs.by_group
        return by_group.newest(group).options.online_topic if by_group.count(group) else None

    def note(self, topic: str, *, online: bool) -> bool:
        """Returns True if that is news."""
        lane = self._lane
        if online == (topic not in self.topics):
            return False
        if online:
            del self.topics[topic]
        elif len(self.topics) < lane.limits.max_pending:
            self.topics[topic] = None
        else:
            lane.warn("device.not_held", topic=topic, detail="max_pending devices are offline")
            return False
        lane.changes.put(lane.tables.offline, topic, None if online else True)
        return True

    def rows(self) -> Iterator[Row]:
        for topic in list(self.topics):
            yield self._lane.tables.offline, topic, topic in self.topics or None

    @property
    def stored_bytes(self) -> int:
        return len(self.topics) * _ROW_BYTES

    def restore(self, table: dict[str, bool]) -> None:
        """A topic that no rule listens to any more could never say online again."""
        heard = list(filter(None, (rule.online_filter() for rule in self._lane.settings.intake)))
        self.topics.update(dict.fromkeys(table))
        for topic in table:
            if not any(matches(each, topic) for each in heard):
                self.note(topic, online=True)
