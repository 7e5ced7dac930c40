"""Which lane takes the plain messages on which topics."""

from collections.abc import Callable, Sequence

from streamsched.protocol.topics import matches
from streamsched.settings.intake import IntakeRule
from streamsched.settings.lanes import EngineSettings


class Intake:
    def __init__(
        self, settings: EngineSettings, owns: Callable[[str], bool], subscribed: Sequence[str]
    ) -> None:
        self._rules = [
            (name, rule)
            for name, lane in settings.lanes.items()
            for rule in lane.intake
            if owns(name)
        ]
        self._feedback = [(name, each) for name, rule in self._rules for each in rule.filters()[1:]]
        self.filters = settings.intake_filters(owns)
        # A session keeps its subscriptions, so those of removed rules must be ended.
        self.obsolete = [each for each in subscribed if each not in self.filters]

    def find(self, topic: str) -> tuple[str, IntakeRule] | None:
        return next((each for each in self._rules if matches(each[1].topic, topic)), None)

    def listeners(self, topic: str) -> list[str]:
        """The lanes for which this is a reply topic or an online topic."""
        return list({name: None for name, heard in self._feedback if matches(heard, topic)})
