"""Decides what to publish for each message under a bridge's discovery prefix. No I/O."""

from collections import Counter

from streamsched import log
from streamsched.home_assistant.announcements import NotUnderstood, Route, rewrite
from streamsched.home_assistant.lane_device import LaneDevice
from streamsched.protocol.topics import MAX_TOPIC_LENGTH, Topics, matches
from streamsched.settings.home_assistant import HomeAssistant
from streamsched.settings.intake import topic_for
from streamsched.settings.lanes import EngineSettings
from streamsched.text import shorten

_WARNINGS_OF_A_KIND = 10
_LOGGED_CHARACTERS = 200


class Repeater:
    """Lanes may share a bridge. The first of them then repeats its announcements for them all."""

    def __init__(self, settings: EngineSettings, lane: str, home: HomeAssistant) -> None:
        self._settings = settings
        self._home = home
        self._lanes = [name for name, each in settings.lanes.items() if each.home_assistant == home]
        self._warnings: Counter[str] = Counter()
        # The level after the platform, which names a node, is optional.
        shapes = ("+/+/config", "+/+/+/config") if lane == self._lanes[0] else ()
        self.filters = [f"{home.discovery_from}/{shape}" for shape in shapes]

    def repeat(self, topic: str, payload: bytes) -> tuple[str, bytes] | None:
        if not any(matches(each, topic) for each in self.filters):
            return None  # The session may still have the subscriptions of older settings.
        path = topic.removeprefix(f"{self._home.discovery_from}/")
        try:
            if len(payload) > self._settings.limits.max_message_bytes:
                raise NotUnderstood("it is longer than max_message_bytes")
            payload = rewrite(payload, self._route, of_device=path.startswith("device/"))
        except NotUnderstood as error:
            self.warn("discovery.not_understood", topic, f"{error}, so it is passed on unchanged")
        return f"{self._home.discovery_to}/{path}", payload

    def warn(self, event: str, topic: str, cause: str) -> None:
        """A bridge may have thousands of entities, so after the first few only some are logged."""
        self._warnings[event] += 1
        if (count := self._warnings[event]) <= _WARNINGS_OF_A_KIND or count.bit_count() == 1:
            log.warning(event, topic=shorten(topic, _LOGGED_CHARACTERS), cause=cause, count=count)

    def _route(self, target: str) -> Route | None:
        settings, cause = self._settings, "no intake rule forwards to it"
        try:
            Topics(settings.prefix).check_forward(target, ("#",), spaces=True)
        except ValueError as error:
            cause = f"a topic that is forwarded to {error}"
        else:
            for lane in self._lanes:
                topic = topic_for(settings.lanes[lane].intake, target)
                if topic and len(topic) <= MAX_TOPIC_LENGTH:
                    return Route(topic, LaneDevice(settings.prefix, lane).availability_topic)
        self.warn("discovery.unpaced", target, cause)
        return None
