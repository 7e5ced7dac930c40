"""What the service publishes.

The service writes these as plain JSON for speed, and its tests hold every message to these
models. Readers ignore fields that they do not know, so later releases may add some. Times in
RFC 3339 appear on wall lanes only.
"""

from typing import Annotated, Any, Literal

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field


class Model(BaseModel):
    model_config = ConfigDict(frozen=True)


class Witness(Model):
    """`jobs` pending jobs must run in slots `start <= t < end`, which hold only `capacity`."""

    start: int
    end: int
    jobs: int
    capacity: int
    margin: int | None = Field(None, description="Spare slots left out of `capacity`.")
    limit: str | None = Field(None, description="On a rate lane; `capacity` is in its unit.")
    cost: int | None = Field(None, description="The jobs' sum of the cost that `limit` counts.")
    group: str | None = Field(None, description="Whose jobs these are, for a `group_rate`.")
    start_time: AwareDatetime | None = None
    end_time: AwareDatetime | None = None


class ListedJob(Model):
    """A job that has not ended, or a kept one, without its payload."""

    id: str
    state: str
    attempt: int
    priority: int
    release_slot: int
    deadline_slot: int
    release: AwareDatetime | None = None
    deadline: AwareDatetime | None = None
    key: str | None = None
    group: str | None = None
    cost: int | dict[str, int] = 1
    topic: str | None = Field(None, description="The topic that a plain message came in on.")
    recurring: str | None = None
    forward_to: str | None = None
    maybe_dispatched: bool = False
    maybe_stale: bool = False
    worker: str | None = None
    reason: str | None = None
    detail: str | None = Field(None, description="Its last error.")
    ended: AwareDatetime | None = None


class Result(Model):
    """The answer to one item."""

    status: Literal["accepted", "duplicate", "rejected", "ok"]
    id: str | None = None
    ref: str | None = None
    reason: str | None = None
    detail: str | None = None
    state: str | None = None
    attempt: int | None = None
    slot: int | None = None
    release_slot: int | None = None
    deadline_slot: int | None = None
    release: AwareDatetime | None = None
    deadline: AwareDatetime | None = None
    replaced: str | None = None
    fits: bool | None = None
    witness: Witness | None = None
    earliest_deadline_slot: int | None = None
    earliest_deadline: AwareDatetime | None = None
    now: int | None = None
    maybe_stale: bool | None = None
    cancelled: int | None = Field(None, description="How many jobs a `cancel` withdrew.")
    jobs: list[ListedJob] | None = None
    next: int | None = Field(None, description="The `after` of the next page, if there is one.")
    result: Any = None
    result_dropped: bool | None = Field(None, description="Its result is no longer remembered.")
    retried: int | None = Field(None, description="How many jobs a `retry` submitted again.")
    refused: int | None = Field(None, description="How many jobs a `retry` had to leave kept.")
    held: bool | None = Field(None, description="False if the hold that was asked for is not on.")
    worker: str | None = None
    lease: float | None = Field(None, description="The seconds that a worker may stay silent.")
    max_result_bytes: int | None = None


class LaneMessage(Model):
    lane: str
    seq: int = Field(description="Counts from 1 for each lane and topic, across restarts.")
    time: AwareDatetime | None = None


class Receipt(LaneMessage):
    """The answer to one message, with a result for each item."""

    type: Literal["receipt"]
    results: list[Result]
    offset: int | None = Field(
        None, description="In a split receipt, the index of its first result."
    )
    total: int | None = Field(None, description="In a split receipt, the number of results in all.")


class JobMessage(LaneMessage):
    id: str
    slot: int
    release_slot: int
    deadline_slot: int
    release: AwareDatetime | None = None
    deadline: AwareDatetime | None = None
    key: str | None = None
    recurring: str | None = None
    forward_to: str | None = None
    group: str | None = None
    cost: int | dict[str, int] = 1
    topic: str | None = Field(None, description="The topic that a plain message came in on.")
    maybe_dispatched: bool = Field(False, description="An earlier attempt may have got through.")
    maybe_stale: bool = Field(
        False, description="It may have waited at the broker for longer than its span."
    )
    payload: Any = None


class Dispatch(JobMessage):
    """A job's turn has come."""

    type: Literal["dispatch"]
    machine: int
    attempt: int
    late: bool = False
    ack: bool = Field(False, description="The lane waits for an answer on `acks`.")
    worker: str | None = Field(None, description="On a pool lane, the worker that it is for.")


class Cancellation(LaneMessage):
    """A worker should stop work on a job, and need not answer it."""

    type: Literal["cancel"]
    id: str
    attempt: int


class LeaseNotice(LaneMessage):
    """Answers a `ready` that gave `seen`, on the worker's own topic."""

    type: Literal["lease"]
    worker: str
    lease: float = Field(description="The seconds that the worker may stay silent.")
    max_result_bytes: int
    ref: str | None = None
    report: bool = Field(False, description="The worker should say `ready` at once.")


WorkerMessage = Annotated[Dispatch | Cancellation | LeaseNotice, Field(discriminator="type")]


class Outcome(LaneMessage):
    """How a job with a `reply_to` has ended."""

    type: Literal["result"]
    id: str
    state: str
    attempt: int
    result: Any = None
    result_dropped: bool = Field(False, description="The result was too long for the broker.")
    reason: str | None = None
    detail: str | None = Field(None, description="Its last error.")


class Missed(JobMessage):
    """A job's deadline passed before it ran."""

    type: Literal["missed"]
    instances: int = Field(1, description="Instances of a recurring job missed in downtime.")


class Shed(JobMessage):
    """A job was dropped to make room."""

    type: Literal["shed"]
    priority: int
    witness: Witness


class Failed(JobMessage):
    """A job ended without success, for a reason other than waiting too long."""

    type: Literal["failed"]
    reason: str
    detail: str
    attempt: int
    witness: Witness | None = None


class Overload(LaneMessage):
    """`misses` more misses have become unavoidable."""

    type: Literal["overload"]
    id: str | None = Field(description="The job that caused it, if one did.")
    slot: int
    cause: str
    misses: int
    witness: Witness


Alarm = Annotated[Missed | Overload | Shed | Failed, Field(discriminator="type")]


class Counts(Model):
    """Totals over the lane's life."""

    accepted: int = 0
    duplicate: int = 0
    rejected: int = 0
    dispatched: int = 0
    late: int = 0
    missed: int = 0
    overload: int = 0
    shed: int = 0
    cancelled: int = 0
    replaced: int = 0
    done: int = 0
    failed: int = 0
    lost_slots: int = 0


class LimitUse(Model):
    """How full one limit is; for a `group_rate`, in the fullest of the groups that sent last."""

    limit: str
    used: int
    amount: int


class Wait(Model):
    """What the most urgent job is waiting for."""

    reason: str = Field(
        description="A limit, or paused, held, max_unacked, group_max_unacked, no_worker, "
        "workers, offline, blackout, release, order, prefer or slot."
    )
    until_slot: int | None = None
    until: AwareDatetime | None = None


class Estimate(Model):
    """What a pool can expect, from how long its jobs have taken. It is not a proof."""

    seconds_a_job: float
    misses: int = Field(description="Pending jobs that will miss at the present capacity.")
    capacity_needed: int = Field(description="The least that meets every deadline that can be met.")
    limited_by: str | None = Field(None, description="A cause that more workers would not remove.")


class PoolStatus(Model):
    workers: int
    capacity: int
    busy: int
    estimate: Estimate | None = None


class IntakeProblem(Model):
    problem: Literal["refused", "stale", "missed", "failed"]
    topic: str
    detail: str
    time: AwareDatetime | None = None


class IntakeStatus(Model):
    """The plain messages that did not get through, over the lane's life."""

    refused: int
    stale: int
    missed: int
    failed: int = Field(description="These were sent, but never confirmed or answered.")
    offline: int = Field(description="How many online topics say offline.")
    last: IntakeProblem | None = Field(None, description="The latest since the service started.")


class Status(LaneMessage):
    """A lane's clock, backlog and counts."""

    type: Literal["status"]
    node: str
    clock: Literal["wall", "stream", "manual"]
    now: int
    slot_ns: int | None = None
    machines: int
    on_miss: str
    overload: str
    prefer: list[str] = []
    count_from: str = "dispatch"
    paused: bool
    pending: int
    awaiting_ack: int
    recurring: int
    unavoidable_misses: int
    witness: Witness | None = None
    slack: int | None = Field(None, description="Slots left for the most urgent released job.")
    counts: Counts
    limits: list[LimitUse] = []
    waiting_for: Wait | None = None
    kept: int = Field(0, description="Failed, missed and shed jobs that can be run again.")
    pool: PoolStatus | None = None
    intake: IntakeStatus | None = None


class Node(Model):
    """Whether a service is online."""

    type: Literal["node"] = "node"
    node: str
    online: bool
    instance: str = Field(description="Differs for each run of the service.")
    version: str
