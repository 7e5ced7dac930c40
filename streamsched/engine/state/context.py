"""What all the lanes of one engine share, and what all the parts of one lane share.

A lane's times are in ticks. A tick is a nanosecond on a wall lane, and a slot on a stepped lane.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Self

from streamsched import log
from streamsched.core.gates import NEVER
from streamsched.engine.state import overrides, rows
from streamsched.engine.state.changes import Changes
from streamsched.engine.state.outbox import Outbox
from streamsched.engine.state.sparse_log import SparseLog
from streamsched.protocol.limits import Limits
from streamsched.protocol.times import MILLISECOND_NS, format_now
from streamsched.protocol.topics import Topics
from streamsched.settings.lanes import EngineSettings, LaneSettings

SHORTEST_PERMIT_NS = 250 * MILLISECOND_NS


class SteppedClock:
    """Tells the time on a stream or manual lane, where it is simply the schedule's slot."""

    skew_ns = 0

    def now(self, slot: int) -> int:
        return slot

    def of_arrival(self, arrived_ns: int, slot: int) -> int:
        return slot

    def time_member(self) -> str:
        return ""


@dataclass(slots=True)
class WallClock:
    """Tells the time on a wall lane, where it passes whichever slot the schedule has reached."""

    now_ns: int
    # The latest time that was seen. It is ahead of `now_ns` while a small step back is waited out.
    latest_ns: int
    # Limits count in steady time, which no step of the clock moves. It is `now_ns - skew_ns`.
    skew_ns: int

    @property
    def steady_ns(self) -> int:
        return self.now_ns - self.skew_ns

    def now(self, slot: int) -> int:
        return self.now_ns

    def of_arrival(self, arrived_ns: int, slot: int) -> int:
        return arrived_ns

    def time_member(self) -> str:
        """The JSON member by which a message tells when it was made."""
        return f'"time":"{format_now(self.now_ns)}",'


@dataclass(slots=True)
class EngineContext(WallClock):
    topics: Topics
    limits: Limits
    changes: Changes
    outbox: Outbox
    new_id: Callable[[], str]
    # This is False while the broker is away or the service is stopping.
    dispatching: bool = False
    permit_ns: int = SHORTEST_PERMIT_NS  # how far ahead a permit reaches
    commits_lag: bool = False  # whether waiting for a commit would make a slot late
    crowded: bool = False  # see `Timers.crowded`
    has_unread: bool = False  # whether messages were still waiting after the latest was read
    # These three are steady times. The first is when the service last came back from an outage.
    listening_since_ns: int = 0
    # The others are when the latest message that the broker has answered was sent, and answered.
    round_trip_began_ns: int = 0
    round_trip_ended_ns: int = 0
    # A trial lane only shows what a request would do, and is then thrown away.
    trial: bool = False
    # The results in one receipt take less than this, so that it fits in a packet.
    max_receipt_bytes: int = NEVER
    stalled: dict[str, str] = field(default_factory=dict)  # the cause, for each lane that is
    without_workers: dict[str, None] = field(default_factory=dict)  # the pools that lack any
    # For each lane with unread answers from workers, when the oldest of them came.
    unread_acks: dict[str, int] = field(default_factory=dict)
    sparse_log: SparseLog = field(default_factory=SparseLog)

    @classmethod
    def create(cls, settings: EngineSettings, now_ns: int, new_id: Callable[[], str]) -> Self:
        changes, limits = Changes(), settings.limits
        outbox = Outbox(changes, limits)
        return cls(now_ns, now_ns, 0, Topics(settings.prefix), limits, changes, outbox, new_id)


class LaneContext:
    def __init__(self, name: str, settings: LaneSettings, engine: EngineContext) -> None:
        self.name = name
        self.configured = settings  # as in the config file
        self.settings = settings  # with what `configure` has changed
        self.engine = engine
        self.changes = engine.changes
        self.limits = engine.limits
        self.tables = rows.tables_of(name)
        self.timebase = settings.timebase()
        self.clock: WallClock | SteppedClock = engine if self.timebase.wall else SteppedClock()
        self.expects_answers = settings.expects_answers
        self.counts: Counter[str] = Counter()
        self.overrides: overrides.Overrides = {}
        self.offline_topics: dict[str, None] = {}  # the online topics that say offline
        self._sparse_log = SparseLog()

    def settings_under(self, configured: LaneSettings) -> LaneSettings:
        """Take up the config file's settings, and give them with the overrides that still stand."""
        self.configured = configured
        self.overrides = overrides.still_standing(self.overrides, configured)
        try:
            settings = overrides.apply(self.overrides, configured)
        except ValueError as error:
            log.warning("lane.overrides_dropped", lane=self.name, cause=str(error))
            self.overrides = {}
            return configured
        for name, (value, in_file) in self.overrides.items():
            if value != in_file:
                values = {"value": overrides.shown(value), "in_file": overrides.shown(in_file)}
                log.warning("lane.overridden", lane=self.name, setting=name, **values)
        return settings

    def warn(self, event: str, **fields: object) -> None:
        """Log something that a sender can cause at any rate."""
        self._sparse_log.warning(self.engine.steady_ns, event, lane=self.name, **fields)

    def log(self, event: str, **fields: object) -> None:
        if not self.engine.trial:
            log.info(event, lane=self.name, **fields)
