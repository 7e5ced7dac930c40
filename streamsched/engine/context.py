"""What all the lanes of one engine share."""

from dataclasses import dataclass

from streamsched.engine.outbox import Outbox
from streamsched.journal.tables import Changes
from streamsched.protocol.limits import Limits
from streamsched.protocol.topics import Topics


@dataclass(slots=True)
class Context:
    topics: Topics
    limits: Limits
    changes: Changes
    outbox: Outbox
    now_ns: int
    # False while the broker is away or the service is stopping.
    dispatching: bool = False
