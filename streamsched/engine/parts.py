"""Puts a lane together. Each part owns its state, and knows only the parts made before it."""

from collections.abc import Sequence
from typing import Protocol

from streamsched.engine.gates.lane_gates import LaneGates
from streamsched.engine.jobs.backlog import Backlog
from streamsched.engine.jobs.coalescing import Coalescing
from streamsched.engine.jobs.endings import Endings
from streamsched.engine.jobs.lifecycle import Lifecycle
from streamsched.engine.jobs.reading import FieldReader
from streamsched.engine.jobs.recent import RecentRequests
from streamsched.engine.jobs.recurring import Recurring
from streamsched.engine.jobs.table import JobTable
from streamsched.engine.jobs.writer import MessageWriter
from streamsched.engine.state.context import LaneContext
from streamsched.engine.state.job import LiveJob
from streamsched.engine.state.rows import LaneRow
from streamsched.engine.state.steps import Steps


class Driver(Protocol):
    """What requests and recovery ask of the part that moves a lane through time."""

    def advance(self, to: int) -> Steps:
        """Run the slots before `to`. This is for stepped lanes only."""

    def change_slot_length(self, slot_ns: int, at_ns: int) -> Steps:
        """Give the slots a new length from `at_ns` on. This is for wall lanes only."""

    def take_back(self, cause: str, group: str | None = None) -> Steps:
        """Queue all the leaving jobs again. With a `group`, do so only if one of them is in it."""

    def planning_ticks(self) -> int:
        """Roughly how much of the lane's own time it takes to plan its backlog again."""

    def save(self, row: LaneRow) -> None:
        """Add the driver's state to the lane's row."""

    def restore(self, row: LaneRow, away: Sequence[LiveJob], stored_ns: int) -> None:
        """Go on after a restart. `away` holds the jobs that were not pending."""


class Parts:
    driver: Driver  # The lane adds this last, because a driver uses all the other parts.

    def __init__(self, lane: LaneContext) -> None:
        self.lane = lane
        self.jobs = jobs = JobTable(lane)
        self.coalescing = Coalescing(jobs)
        self.recent = RecentRequests(lane)
        self.writer = writer = MessageWriter(lane)
        self.gates = gates = LaneGates(lane)
        self.backlog = backlog = Backlog(lane, jobs, gates, writer)
        self.reader = reader = FieldReader(lane, backlog)
        self.endings = endings = Endings(lane, jobs, writer)
        self.lifecycle = lifecycle = Lifecycle(lane, jobs, gates, writer, backlog, endings)
        self.recurring = Recurring(lane, jobs, writer, backlog, lifecycle, reader)
