"""What all the lanes of one engine share."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Self

from streamsched.engine.changes import Changes
from streamsched.engine.outbox import Outbox
from streamsched.protocol.limits import Limits
from streamsched.protocol.times import MILLISECOND_NS
from streamsched.protocol.topics import Topics
from streamsched.settings.lanes import EngineSettings

SHORTEST_PERMIT_NS = 250 * MILLISECOND_NS


@dataclass(slots=True)
class Context:
    topics: Topics
    limits: Limits
    changes: Changes
    outbox: Outbox
    new_id: Callable[[], str]
    now_ns: int
    # The latest time seen. It is ahead of `now_ns` while a small step back is waited out.
    latest_ns: int
    # Limits count in steady time, which no step of the clock moves. It is `now_ns - skew_ns`.
    skew_ns: int = 0
    # False while the broker is away or the service is stopping.
    dispatching: bool = False
    # How far ahead permits reach, and whether waiting for a commit would make a slot late.
    permit_ns: int = SHORTEST_PERMIT_NS
    commits_lag: bool = False
    many_busy: bool = False  # whether many lanes have lately been due at once
    # True for a lane that only shows what a request would do, and is then thrown away.
    trial: bool = False
    # For each lane with unread answers from workers, when the oldest of them came.
    unread_acks: dict[str, int] = field(default_factory=dict)

    @classmethod
    def create(cls, settings: EngineSettings, now_ns: int, new_id: Callable[[], str]) -> Self:
        changes, limits = Changes(), settings.limits
        outbox = Outbox(changes, limits)
        return cls(Topics(settings.prefix), limits, changes, outbox, new_id, now_ns, now_ns)
