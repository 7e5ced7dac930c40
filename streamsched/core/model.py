"""What a library user hands to a lane, and the events that come back."""

from dataclasses import dataclass
from typing import Any, Literal

OnMiss = Literal["drop", "late"]
OverloadPolicy = Literal["warn", "reject", "shed"]


@dataclass(frozen=True, slots=True)
class Job:
    """One slot's work, which may run in slot `t` when `release <= t < deadline`."""

    id: str
    release: int
    deadline: int
    priority: int = 0
    payload: Any = None


@dataclass(frozen=True, slots=True)
class Witness:
    """Proof of overload: `jobs` jobs must run in `start <= t < end`, which holds `capacity`."""

    start: int
    end: int
    jobs: int
    capacity: int


@dataclass(frozen=True, slots=True)
class Dispatch:
    job: Job
    slot: int
    machine: int
    late: bool = False


@dataclass(frozen=True, slots=True)
class Missed:
    job: Job
    slot: int


@dataclass(frozen=True, slots=True)
class Overload:
    """`misses` more misses became unavoidable, through `job` or, if it is None, lost slots."""

    job: Job | None
    slot: int
    witness: Witness
    misses: int = 1


@dataclass(frozen=True, slots=True)
class Rejected:
    job: Job
    slot: int
    witness: Witness
    earliest_deadline: int


@dataclass(frozen=True, slots=True)
class Shed:
    job: Job
    slot: int
    witness: Witness


Event = Dispatch | Missed | Overload | Rejected | Shed
