"""A job as the service holds it."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

from streamsched.core.queue import Entry
from streamsched.protocol import cron
from streamsched.protocol.mqtt import Properties
from streamsched.protocol.requests import Encoding
from streamsched.protocol.timebase import Timebase


class Stage(IntEnum):
    PENDING = 0
    UNCONFIRMED = 1  # dispatched on a wall lane, and the broker has not yet said that it has it
    AWAITING_ACK = 2
    LEAVING = 3  # given a wall slot, and not yet handed to the broker


class Options(NamedTuple):
    """What a job came with, and few have."""

    key: str | None = None
    forward_to: str | None = None
    encoding: Encoding | None = None
    recurring: str | None = None
    replaced: str | None = None  # kept so that a repeat of the job can say so again
    group: str | None = None
    cost: int = 1
    aim: int | None = None  # the deadline slot of its key's oldest unsent update
    maybe_stale: bool = False
    retain: bool = False
    qos: int = 1
    plain: bool = False  # made by an intake rule, which allows its forward
    properties: Properties | None = None


class Progress(NamedTuple):
    """What has happened to a job since it came."""

    attempt: int = 0
    excused: int = 0  # attempts that do not count against max_attempts
    maybe_dispatched: bool = False
    superseded: bool = False
    answer_by: int = 0  # the tick at which a worker's silence counts as failure
    machine: int | None = None  # of its last attempt, on a lane with workers
    not_before: int = 0  # the tick before which its retry may not go
    first_release: int | None = None  # its release, if that or a hold has put it off


# Most jobs share these two, and so spend no memory on either.
NO_OPTIONS = Options()
UNTRIED = Progress()


class Window(NamedTuple):
    """A job's times in ticks, as asked for, so that a new slot length can round them afresh."""

    release: int | None  # None: as soon as it arrives
    deadline: int
    relative: bool  # counted from its arrival, so that it moves when the clock is set back


class Job(Entry):
    __slots__ = (
        "deadline_at",
        "id",
        "options",
        "payload",
        "progress",
        "relative",
        "release_at",
        "stage",
    )

    def __init__(
        self, job_id: str, order: int, priority: int, payload: str, options: Options
    ) -> None:
        super().__init__(0, 0, priority, order)
        self.id = job_id
        self.payload = payload
        self.options = options
        self.progress = UNTRIED
        self.stage = Stage.PENDING

    @property
    def window(self) -> Window:
        return Window(self.release_at, self.deadline_at, self.relative)

    def set_window(self, window: Window, timebase: Timebase, now: int) -> None:
        self.release_at, self.deadline_at, self.relative = window
        self.release = now if window.release is None else max(now, timebase.up(window.release))
        self.deadline = timebase.down(window.deadline)
        if self.progress.first_release is not None:
            self.progress = self.progress._replace(first_release=None)

    def renumber(self, window: Window, timebase: Timebase, now: int, place: int | None) -> None:
        """Follow slots that have new numbers.

        A released job keeps its `place` in an ordered group, and a retry stays ahead.
        """
        self.set_window(window, timebase, now)
        if self.options.aim is not None:
            self.options = self.options._replace(aim=None)
        if place is not None and self.release == now:
            self.release = min(now, place)
        if self.progress.attempt > self.progress.excused and self.release == now:
            self.release = now - 1

    def put_off(self, slot: int) -> None:
        """Release it no earlier than `slot`, in the place of any earlier such call."""
        own = self.place_in_group[0]
        self.release = max(own, slot)
        if (first := own if slot > own else None) != self.progress.first_release:
            self.progress = self.progress._replace(first_release=first)

    @property
    def cost(self) -> int:
        return self.options.cost

    @property
    def group(self) -> str | None:
        return self.options.group

    @property
    def aim(self) -> int | None:
        if (options := self.options).key is None:
            return None
        return self.deadline if options.aim is None else min(options.aim, self.deadline)

    @property
    def place_in_group(self) -> tuple[int, int]:
        first = self.progress.first_release
        return self.release if first is None else first, self.order


@dataclass(slots=True)
class Series:
    """A recurring job. Times are ticks. Two series are equal if they were declared alike."""

    id: str
    period: int  # with `cron`, the least time that it could leave between two releases
    offset: int
    deadline_in: int  # 0: until its next release
    priority: int
    payload: str
    options: Options
    cron: str | None = None
    timezone: str = "UTC"
    next_release: int = field(default=0, compare=False)
    configured: bool = field(default=False, compare=False)
    # A cancelled series from the config file is kept, so that a restart does not revive it.
    cancelled: bool = field(default=False, compare=False)

    def release_from(self, ticks: int) -> int:
        """Its first release at `ticks` or later."""
        if self.cron is not None:
            return cron.first_time(self.cron, self.timezone, ticks)
        ticks = max(ticks, self.offset)
        return ticks + (self.offset - ticks) % self.period

    def suits(self, slot_ticks: int) -> bool:
        return slot_ticks <= min(self.period, self.deadline_in or self.period)
