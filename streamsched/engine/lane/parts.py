"""Puts a lane together. Each part owns its state, and knows only those made before it."""

from streamsched.engine.context import Context
from streamsched.engine.lane.backlog import Backlog
from streamsched.engine.lane.capacity import Capacity
from streamsched.engine.lane.clock import Clock
from streamsched.engine.lane.context import LaneContext
from streamsched.engine.lane.dispatcher import Dispatcher
from streamsched.engine.lane.job_table import JobTable
from streamsched.engine.lane.meter import Meter
from streamsched.engine.lane.permits import Permits
from streamsched.engine.lane.reading import FieldReader
from streamsched.engine.lane.recent import RecentRequests
from streamsched.engine.lane.recurring import Recurring
from streamsched.engine.lane.workers import Workers
from streamsched.engine.lane.writer import MessageWriter
from streamsched.settings.lanes import LaneSettings


class Parts:
    __slots__ = (
        "backlog",
        "capacity",
        "clock",
        "dispatcher",
        "jobs",
        "lane",
        "meter",
        "permits",
        "reader",
        "recent",
        "recurring",
        "workers",
        "writer",
    )

    def __init__(self, name: str, settings: LaneSettings, engine: Context) -> None:
        self.lane = lane = LaneContext(name, settings, engine)
        self.jobs = jobs = JobTable(lane)
        self.recent = RecentRequests(lane)
        self.writer = writer = MessageWriter(lane)
        self.capacity = capacity = Capacity(lane)
        self.meter = meter = Meter(lane)
        self.permits = permits = Permits(lane, jobs, meter)
        self.backlog = backlog = Backlog(lane, jobs, writer, capacity, meter, permits)
        self.reader = reader = FieldReader(lane, backlog)
        self.workers = workers = Workers(lane, jobs, backlog)
        self.dispatcher = Dispatcher(lane, jobs, writer, capacity, meter, permits, backlog, workers)
        self.recurring = Recurring(lane, jobs, writer, backlog, reader)
        self.clock = Clock(
            lane, jobs, capacity, meter, permits, backlog, workers, self.dispatcher, self.recurring
        )
