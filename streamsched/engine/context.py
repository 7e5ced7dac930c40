"""What all the lanes of one engine share."""

from dataclasses import dataclass
from typing import Self

from streamsched.engine.outbox import Outbox
from streamsched.journal.tables import Changes, new_changes
from streamsched.protocol.limits import Limits
from streamsched.protocol.topics import Topics
from streamsched.settings.lanes import EngineSettings


@dataclass(slots=True)
class Context:
    topics: Topics
    limits: Limits
    changes: Changes
    outbox: Outbox
    now_ns: int
    # False while the broker is away or the service is stopping.
    dispatching: bool = False

    @classmethod
    def create(cls, settings: EngineSettings, now_ns: int) -> Self:
        changes, limits = new_changes(), settings.limits
        return cls(Topics(settings.prefix), limits, changes, Outbox(changes, limits), now_ns)
