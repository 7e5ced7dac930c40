"""What producers, workers and operators send."""

import re
from functools import partial
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, PlainValidator, WithJsonSchema

from streamsched.protocol.topics import check_level

MAX_MACHINES = 100_000
MAX_CAPACITY = 10_000
COST_NAME = r"[A-Za-z][A-Za-z0-9_-]{0,31}"

_MOST_COST = 2**53
_MOST_COST_NAMES = 8


def _check_cost(least: int, cost: object) -> int | dict[str, int]:
    if type(cost) is int and least <= cost <= _MOST_COST:
        return cost
    example = '{"input": 1200, "output": 300}'
    if not isinstance(cost, dict):
        raise ValueError(f"must be a whole number from {least} to 2^53, or named as in {example}")
    if not 1 <= len(cost) <= _MOST_COST_NAMES:
        raise ValueError(f"must have 1 to {_MOST_COST_NAMES} names, as in {example}")
    for name, amount in cost.items():
        if not re.fullmatch(COST_NAME, name):
            raise ValueError(f"a name must be up to 32 letters, digits, _ and -, as in {example}")
        if type(amount) is not int or not 0 <= amount <= _MOST_COST:
            raise ValueError(f"{name} must be a whole number from 0 to 2^53, as in {example}")
    if sum(cost.values()) < least:
        raise ValueError(f"must not be 0 under every name; give an estimate, as in {example}")
    return cost


def _cost_schema(least: int) -> WithJsonSchema:
    amounts = {"type": "integer", "minimum": 0, "maximum": _MOST_COST}
    named = {"type": "object", "additionalProperties": amounts, "maxProperties": _MOST_COST_NAMES}
    return WithJsonSchema({"anyOf": [{**amounts, "minimum": least}, named]})


Text = Annotated[str, Field(min_length=1)]
Level = Annotated[str, AfterValidator(check_level)]
KeptState = Literal["failed", "missed", "shed"]
Priority = Annotated[int, Field(ge=-(2**31), lt=2**31)]
Machines = Annotated[int, Field(ge=1, le=MAX_MACHINES)]
Cost = Annotated[int, Field(ge=1, le=_MOST_COST)]
StatedCost = Annotated[
    int | dict[str, int], PlainValidator(partial(_check_cost, 1)), _cost_schema(1)
]
RealCost = Annotated[int | dict[str, int], PlainValidator(partial(_check_cost, 0)), _cost_schema(0)]
Rates = Annotated[
    Any,
    WithJsonSchema({"type": ["string", "array"], "items": {"type": "string"}}),
    Field(description='A limit such as "30/1s", or a list of them; an empty list for none.'),
]
Encoding = Literal["json", "text", "base64"]

# What a time means depends on the lane's clock, so the lane's timebase checks these.
Instant = Annotated[
    Any,
    WithJsonSchema({"type": ["string", "number"]}),
    Field(description="RFC 3339 or Unix seconds on a wall lane; otherwise a slot number."),
]
Span = Annotated[
    Any,
    WithJsonSchema({"type": ["string", "number", "object"]}),
    Field(description='Seconds or text such as "250ms" on a wall lane; otherwise whole slots.'),
]
Token = Annotated[
    Text | None, Field(description="New text each time. A repeat with the same does nothing.")
]


class Request(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)

    ref: Text | None = Field(None, description="Repeated in the result, to find one's own.")


class Timed(Request):
    release: Instant = None
    release_in: Span = None
    deadline: Instant = None
    deadline_in: Span = None
    sent_at: Instant = Field(None, description="What its spans count from, if not its arrival.")


class Cargo(Request):
    priority: Priority = 0
    payload: Any = None
    forward_to: str | None = None
    encoding: Encoding | None = None
    retain: bool = False
    qos: Annotated[int, Field(ge=0, le=1)] = 1
    cost: StatedCost = 1
    group: Text | None = None
    reply_to: Level | None = Field(None, description="Its end is told on `results/<reply_to>`.")


class Submit(Timed, Cargo):
    """A job."""

    op: Literal["submit"] = "submit"
    id: Text | None = None
    key: Text | None = None
    rerun: Text | None = Field(
        None, description="New text each time, to run a missed, failed or shed job's id again."
    )


class Check(Timed, Cargo):
    """Asks whether a job would fit, and changes nothing."""

    op: Literal["check"]
    id: Text | None = None
    key: Text | None = None


class Amend(Timed):
    """Changes the given fields of a pending job."""

    op: Literal["amend"]
    id: Text
    priority: Priority | None = None
    cost: StatedCost | None = None
    payload: Any = None


class Cancel(Request):
    """Withdraws a job or a recurring job by `id`, or the jobs of a `key` or a `group`."""

    op: Literal["cancel"]
    id: Text | None = None
    key: Text | None = None
    group: Text | None = None
    token: Token = None


class CancelAll(Request):
    """Withdraws every job. Recurring jobs go on."""

    op: Literal["cancel_all"]
    token: Token = None


class List(Request):
    """Asks for a page of the lane's jobs, in order of arrival."""

    op: Literal["list"]
    after: Annotated[int, Field(ge=0, description="The `next` of the page before.")] = 0
    limit: Annotated[int, Field(ge=1, le=1000)] = 100
    state: KeptState | Literal["pending", "dispatched", "awaiting_ack"] | None = Field(
        None, description="By default, all the jobs that have not ended."
    )


class Retry(Request):
    """Submits a kept job again by `id`, or all the kept jobs in a `state`."""

    op: Literal["retry"]
    id: Text | None = None
    state: KeptState | None = None
    deadline: Instant = None
    deadline_in: Span = None
    token: Token = None


class Lookup(Request):
    """Asks for a job's state or outcome."""

    op: Literal["lookup"]
    id: Text


class Advance(Request):
    """Runs every slot before `to` on a stream or manual lane."""

    op: Literal["advance"]
    to: Instant


class Recur(Cargo):
    """Declares a job that is released at `offset` and after each `period`, or by `cron`."""

    op: Literal["recur"] = "recur"
    id: Text
    period: Span = None
    offset: Span = 0
    deadline_in: Span = None
    cron: Annotated[str, Field(max_length=200)] | None = None
    timezone: Annotated[str, Field(max_length=64)] | None = None


class FromWorker(Request):
    receipt: bool = Field(True, description="With false on every item, only a refusal is told.")


class Ack(FromWorker):
    """A worker's answer to a dispatch."""

    id: Text
    status: Literal["done", "failed", "returned"]
    attempt: Annotated[int, Field(ge=1)] | None = None
    detail: str | None = None
    result: Any = None
    cost: RealCost | None = Field(None, description="It replaces the job's estimate in the limits.")
    final: bool = Field(False, description="The failure allows no retry.")
    retry_in: Span = None
    hold: Literal["group", "lane"] | None = Field(
        None, description="Nothing in it leaves for `retry_in`, and no attempt is spent."
    )


class Ready(FromWorker):
    """Joins a pool, or renews a worker's lease."""

    op: Literal["ready"]
    worker: Level
    capacity: Annotated[int, Field(ge=0, le=MAX_CAPACITY)] = 1
    holding: Annotated[list[str], Field(max_length=MAX_CAPACITY)] | None = Field(
        None, description="The ids of all the jobs that it has and has not answered."
    )
    seen: Annotated[int, Field(ge=0)] | None = Field(
        None, description="The highest `seq` that it has had on its topic."
    )


class Leave(FromWorker):
    """Leaves a pool. The jobs that the worker still holds return."""

    op: Literal["leave"]
    worker: Level


class Pause(Request):
    """Stops dispatching until `resume`, or until a given time."""

    op: Literal["pause"]
    until: Instant = None
    resume_in: Span = None


class Resume(Request):
    """Ends a pause."""

    op: Literal["resume"]
    holds: bool = Field(False, description="Also end the holds that workers have asked for.")


class Configure(Request):
    """Changes a lane's capacity, its limits, or who goes first."""

    op: Literal["configure"]
    machines: Machines | None = None
    slot: Span = None
    rate: Rates = None
    cost_rate: Annotated[Any, WithJsonSchema({"type": ["string", "array", "object"]})] = Field(
        None, description="As `rate`, or an object with such limits for each named cost."
    )
    group_rate: Rates = None
    group_max_unacked: Annotated[int, Field(ge=0)] | None = Field(None, description="0 for none.")
    groups: dict[str, Any] | None = Field(
        None, description="For each pattern, its `rate` and `max_unacked`. It replaces them all."
    )
    timezone: str | None = None
    count_from: Literal["dispatch", "answer"] | None = None
    prefer: Annotated[Any, WithJsonSchema({"type": ["string", "array"]})] = Field(
        None, description="priority, turns, or a list of them; an empty list for neither."
    )


# For each inbound channel, the request that each `op` names; None is an item with no `op`.
REQUESTS: dict[str, dict[str | None, type[Request]]] = {
    "jobs": {
        None: Submit,
        "submit": Submit,
        "check": Check,
        "amend": Amend,
        "cancel": Cancel,
        "lookup": Lookup,
        "advance": Advance,
        "recur": Recur,
        "list": List,
        "retry": Retry,
    },
    "acks": {None: Ack, "ready": Ready, "leave": Leave},
    "control": {
        "pause": Pause,
        "resume": Resume,
        "configure": Configure,
        "cancel_all": CancelAll,
        "retry": Retry,
    },
}
