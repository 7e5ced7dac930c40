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
    """These numbers are stored. `jobs/lifecycle.py` explains the stages, and makes every move."""

    PENDING = 0
    UNCONFIRMED = 1
    AWAITING_ACK = 2
    LEAVING = 3


class Options(NamedTuple):
    """The optional fields that a job was submitted with."""

    key: str | None = None
    forward_to: str | None = None
    encoding: Encoding | None = None
    recurring: str | None = None
    replaced: str | None = None  # the id of the job that this one replaced, for repeated receipts
    group: str | None = None
    cost: int = 1
    aim: int | None = None  # see `Entry.aim`
    maybe_stale: bool = False
    retain: bool = False
    qos: int = 1
    plain: bool = False  # whether an intake rule made it, which lets it forward to any topic
    properties: Properties | None = None
    reply_to: str | None = None
    first_order: int | None = None  # where order is kept, that of the oldest job that it replaced
    named_costs: dict[str, int] | None = None  # with these, `cost` is their sum
    topic: str | None = None  # the topic that a plain message came in on
    reply_topic: str | None = None
    online_topic: str | None = None


class Progress(NamedTuple):
    """What has happened to a job since it came."""

    attempt: int = 0
    excused: int = 0  # attempts that do not count against max_attempts
    maybe_dispatched: bool = False
    superseded: bool = False  # replaced or cancelled on its way, so never to be retried
    answer_by: int = 0  # the tick at which a worker's silence counts as failure
    machine: int | None = None  # the machine of its last attempt, on a lane with answers
    worker: str | None = None  # the worker that has it or last had it, on a pool lane
    error: str | None = None  # why its last attempt failed
    not_before: int = 0  # the tick before which its retry may not go
    first_release: int | None = None  # its own release, while a gate has put that off
    claim: int = 0  # the meter's claim for its last attempt, on a lane with answers


# Most jobs share these two records, which saves memory.
NO_OPTIONS = Options()
UNTRIED = Progress()


class JobWindow(NamedTuple):
    """A job's times in ticks, as asked for, so that a new slot length can round them afresh."""

    release: int | None  # None means as soon as it arrives
    deadline: int
    relative: bool  # whether they count from its arrival, and so move if the clock is set back


class LiveJob(Entry):
    __slots__ = (
        "deadline_at",
        "id",
        "options",
        "payload",
        "progress",
        "relative",
        "release_at",
        "span",
        "stage",
    )

    def __init__(
        self,
        job_id: str,
        order: int,
        priority: int,
        payload: str,
        options: Options,
        stage: Stage = Stage.PENDING,
    ) -> None:
        super().__init__(0, 0, priority, order)
        self.id = job_id
        self.payload = payload
        self.options = options
        self.progress = UNTRIED
        self.stage = stage
        self.span = 0  # the ticks that it first had from its release to its deadline

    @property
    def window(self) -> JobWindow:
        return JobWindow(self.release_at, self.deadline_at, self.relative)

    def set_window(self, window: JobWindow, timebase: Timebase, now: int) -> None:
        self.release_at, self.deadline_at, self.relative = window
        self.release = now if window.release is None else max(now, timebase.up(window.release))
        self.deadline = timebase.down(window.deadline)
        if self.progress.first_release is not None:
            self.progress = self.progress._replace(first_release=None)

    def renumber(self, window: JobWindow, timebase: Timebase, now: int, place: int | None) -> None:
        """Round the job's window afresh, after the slots have been given new numbers.

        A released job keeps its `place` in an ordered group, and a retry stays ahead of the rest.
        """
        self.set_window(window, timebase, now)
        if self.options.aim is not None:
            self.options = self.options._replace(aim=None)
        if place is not None and self.release == now:
            self.release = min(now, place)
        if self.progress.attempt > self.progress.excused and self.release == now:
            self.release = now - 1

    def set_back(self, timebase: Timebase, was: int, now: int, *, ordered: bool) -> None:
        """Follow the clock back from slot `was` to `now`. Spans keep their length."""
        (release, deadline, relative), first = self.window, self.place_in_group[0]
        shift_ns = (was - now) * timebase.slot_ticks
        if first <= was:
            release = None
        if relative:
            release, deadline = release and release - shift_ns, deadline - shift_ns
        place = first - (was - now) if ordered else None
        self.renumber(JobWindow(release, deadline, relative), timebase, now, place)
        if not_before := self.progress.not_before:
            self.progress = self.progress._replace(not_before=not_before - shift_ns)

    def put_off(self, slot: int) -> None:
        """Release the job no earlier than `slot`. This undoes any earlier call."""
        own = self.place_in_group[0]
        self.release = max(own, slot)
        if (first := own if slot > own else None) != self.progress.first_release:
            self.progress = self.progress._replace(first_release=first)

    @property
    def cost(self) -> int:
        return self.options.cost

    @property
    def named_costs(self) -> dict[str, int] | None:
        return self.options.named_costs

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
    period: int  # with `cron`, the shortest time between two releases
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
