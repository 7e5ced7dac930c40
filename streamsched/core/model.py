"""What a library user hands to a lane, and the events that come back."""

from collections.abc import Mapping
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
    cost: int | Mapping[str, int] = 1
    group: str | None = None


@dataclass(frozen=True, slots=True)
class Witness:
    """Proof of overload: `jobs` jobs must run in `start <= t < end`, which holds `capacity`."""

    start: int
    end: int
    jobs: int
    capacity: int


@dataclass(frozen=True, slots=True)
class RateWitness(Witness):
    """Proof that `limit` cannot pass the jobs that must leave in `start <= t < end`.

    To recount it, take the pending jobs that are not late, have `max(release, now) >= start` and
    `deadline <= end`, and belong to `group` if it is set; and the arrival, if it was refused or
    shed. `jobs` is their number. `cost` is the sum of their costs, and is set for a `cost_rate`.
    If the limit names a cost, it is the sum of only that one.
    Then, after the past dispatches (of that group), send as much as `limit` allows in each open
    slot from `start` up to `end`, less any margin. That total is `capacity`, and it is below
    `cost`, or else `jobs`. A job that counts from its answer, and has had none, is taken to be
    answered now.

    Where only several limits together prove it, `limit` joins their names with " and ", and with
    a blackout inside the window `capacity` may then be above the recount. In a window that starts
    in the future, counting may stop after some hundreds of jobs.
    """

    limit: str | None = None
    cost: int | None = None
    group: str | None = None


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
    """`misses` more misses became unavoidable, through `job` if an arrival was the cause."""

    job: Job | None
    slot: int
    witness: Witness
    misses: int = 1


@dataclass(frozen=True, slots=True)
class Rejected:
    """`witness` is None if a rate lane or an ordered one refuses out of caution, with no proof."""

    job: Job
    slot: int
    witness: Witness | None
    earliest_deadline: int


@dataclass(frozen=True, slots=True)
class Shed:
    job: Job
    slot: int
    witness: Witness


Event = Dispatch | Missed | Overload | Rejected | Shed
