"""A job as the service holds it, and its row in the journal."""

from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple, TypedDict

from streamsched.core.queue import Entry
from streamsched.protocol.requests import Encoding
from streamsched.protocol.timebase import Timebase


class Stage(IntEnum):
    PENDING = 0
    UNCONFIRMED = 1  # dispatched on a wall lane, and the broker has not yet said that it has it
    AWAITING_ACK = 2


class Extras(TypedDict, total=False):
    """What few jobs have. Instances are shared, so a change makes a new one."""

    key: str
    forward_to: str
    encoding: Encoding
    recurring: str
    replaced: str  # kept so that a repeat of the job can say so again
    maybe_dispatched: bool
    superseded: bool
    answer_by: int  # the tick at which a worker's silence counts as failure


NO_EXTRAS: Extras = {}


class Window(NamedTuple):
    """A job's times in ticks, as asked for, so that a new slot length can round them afresh."""

    release: int | None  # None: as soon as it arrives
    deadline: int
    relative: bool  # counted from its arrival, so that it moves when the clock is set back


class Ended(NamedTuple):
    """What is remembered of a job after its end."""

    state: str
    at_ms: int
    slot: int
    attempt: int
    replaced: str | None


class Ticket(Entry):
    __slots__ = (
        "attempt",
        "deadline_at",
        "extras",
        "id",
        "payload",
        "relative",
        "release_at",
        "stage",
    )

    def __init__(
        self, job_id: str, order: int, priority: int, payload: str, extras: Extras
    ) -> None:
        super().__init__(0, 0, priority, order)
        self.id = job_id
        self.payload = payload
        self.extras = extras or NO_EXTRAS
        self.attempt = 0
        self.stage = Stage.PENDING

    @property
    def window(self) -> Window:
        return Window(self.release_at, self.deadline_at, self.relative)

    def set_window(self, window: Window, timebase: Timebase, now: int) -> None:
        self.release_at, self.deadline_at, self.relative = window
        self.release = now if window.release is None else max(now, timebase.up(window.release))
        self.deadline = timebase.down(window.deadline)

    def row(self) -> tuple[Any, ...]:
        return (
            self.order,
            self.priority,
            self.payload,
            self.extras,
            self.release,
            self.release_at,
            self.deadline_at,
            self.relative,
            self.attempt,
            int(self.stage),
            self.late,
        )

    @classmethod
    def from_row(cls, job_id: str, row: Sequence[Any], timebase: Timebase) -> "Ticket":
        ticket = cls(job_id, *row[:4])
        ticket.release, ticket.release_at, ticket.deadline_at, ticket.relative = row[4:8]
        ticket.deadline = timebase.down(ticket.deadline_at)
        ticket.attempt, ticket.stage, ticket.late = row[8], _STAGES[row[9]], row[10]
        return ticket


_STAGES = tuple(Stage)
