"""The name of each stored table, and the layout of its rows. Nothing else looks inside a row.

Each format only adds to the one before, so one reader serves them all.
"""

import base64
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from itertools import compress
from operator import ne
from typing import Any, NamedTuple, NotRequired, TypedDict, TypeVar

from streamsched.engine.state.job import (
    NO_OPTIONS,
    UNTRIED,
    LiveJob,
    Options,
    Progress,
    Series,
    Stage,
)
from streamsched.engine.state.messages import FORWARD, Outgoing, Received
from streamsched.errors import StreamschedError
from streamsched.protocol.mqtt import Properties
from streamsched.protocol.timebase import Timebase

SERVICE = "service"
QUARANTINE = "quarantine"
LANES = "lanes"
UNOPENED = "unopened"
INBOX = "inbox"
OUTBOX = "outbox"

# A payload's text, or the key of a long one in its lane's table of payloads.
StoredPayload = str | int

_R = TypeVar("_R", Options, Progress)
_STAGES = tuple(Stage)


class LaneConflict(StreamschedError):
    """The settings ask for something that would lose or misread stored work."""


class LaneTables(NamedTuple):
    jobs: str
    recurring: str
    payloads: str
    seqs: str  # the last seq on each machine's own dispatch topic
    sent: str  # recent dispatches, for the lane's limits
    holds: str  # the tick until which each group is held
    recent: str  # notes by which a repeated request is recognised
    workers: str  # the capacity of each worker of a pool
    outcomes: str  # the result or last error of each ended job that has one
    kept: str  # the jobs that can be run again
    offline: str  # the online topics that say offline


def tables_of(lane: str) -> LaneTables:
    return LaneTables(*(f"{kind}/{lane}" for kind in LaneTables._fields))


def lane_of(table: str, key: str, row: Any) -> str | None:
    """A row's lane, or None for the service's own. An unknown table raises KeyError."""
    if table in (SERVICE, QUARANTINE):
        return None
    if table in (LANES, UNOPENED):
        return key
    if table in (INBOX, OUTBOX):
        return str(row[0])
    kind, _, lane = table.partition("/")
    if kind not in LaneTables._fields:
        raise KeyError(table)
    return lane


class ServiceRow(NamedTuple):
    """The table `service` has a key for each field."""

    clock_ns: int
    stray_seq: int = 0  # the last seq of a receipt for a lane that does not exist
    unopened_seq: int = 0  # the highest seq that has been dropped from `unopened`
    skew_ns: int = 0  # how far the wall clock has been stepped ahead of steady time
    heard_ns: int | None = None  # every message sent before this steady time has been taken in
    intake: Sequence[str] = ()  # the filters that the session may be subscribed to
    had_session: bool = True  # False if no start has yet reached the broker


class LaneRow(TypedDict):
    clock: str
    slot_ticks: int
    now: int
    arrivals: int
    foretold: int  # the misses still to come that have been warned of
    seqs: dict[str, int]
    counts: dict[str, int]
    controls: dict[str, Any]  # the state of the gates, and the `overrides` of settings
    permit_until: NotRequired[int]  # permitted jobs may have used any slot before this
    skipped_seqs: NotRequired[int]  # the seqs that permitted jobs may have used, in all crashes
    machines_used: NotRequired[int]  # in slot `now`, of a stream or manual lane
    passed_over: NotRequired[int | None]  # a machine that is still free in that slot
    next_machine: NotRequired[int]
    rescaling: NotRequired[bool]  # some jobs' rows may still count in slots of another length
    limits: NotRequired[str]  # the rates and machines that `foretold` was proved under


class SentRow(NamedTuple):
    at: int  # a steady time on a wall lane, and otherwise a slot
    cost: int
    group: str | None
    unsettled: str | None = None  # the job's id, until it is known from when the job counts
    jobs: int = 1  # Old rows are merged when there are many.
    named_costs: dict[str, int] | None = None


def write_sent(row: SentRow) -> tuple[Any, ...]:
    return row[:4] if row.jobs == 1 and row.named_costs is None else tuple(row)


class Ended(NamedTuple):
    """What replaces a job's row when the job ends."""

    state: str
    at_ms: int
    slot: int
    attempt: int
    replaced: str | None


class KeptJob(NamedTuple):
    serial: int  # rises with each job that is kept
    state: str
    at_ms: int
    shown: dict[str, Any]  # what `list` says about it
    span: int
    priority: int
    payload: str
    extras: dict[str, Any]


def keep_job(job: LiveJob, serial: int, state: str, at_ms: int, shown: dict[str, Any]) -> KeptJob:
    options = job.options._replace(replaced=None, aim=None, first_order=None, maybe_stale=False)
    return KeptJob(
        serial, state, at_ms, shown, job.span, job.priority, job.payload, _given(options)
    )


def kept_options(kept: KeptJob) -> Options:
    return _read(NO_OPTIONS, kept.extras)


# A plain tuple is several times quicker to make and to encode than a named one.
EndedRow = tuple[str, int, int, int, str | None]


def write_ended(job: LiveJob, state: str, at_ms: int, slot: int) -> EndedRow:
    return state, at_ms, slot, job.progress.attempt, job.options.replaced


def read_ended(row: Sequence[Any]) -> EndedRow:
    state, at_ms, slot, attempt, replaced = row
    return state, at_ms, slot, attempt, replaced


def ended_at_ms(row: EndedRow) -> int:
    return row[1]


def is_ended(row: Sequence[Any]) -> bool:
    return isinstance(row[0], str)


def series_of_job(row: Sequence[Any]) -> str | None:
    return _read(NO_OPTIONS, row[3]).recurring


def write_job(job: LiveJob, payload: StoredPayload, *, permitted: bool) -> tuple[Any, ...]:
    """A permitted job is stored as leaving, since it may do so without another commit."""
    options, progress = job.options, job.progress
    extras = {} if options is NO_OPTIONS else _given(options)
    if progress is not UNTRIED:
        extras |= _given(progress)
        extras.pop("attempt", None)
    return (
        job.order,
        job.priority,
        payload,
        extras,
        job.release,
        job.release_at,
        job.deadline_at,
        job.relative,
        progress.attempt,
        int(Stage.LEAVING if permitted else job.stage),
        job.late,
        job.span,
    )


def read_job(
    job_id: str, row: Sequence[Any], timebase: Timebase, text: Callable[[StoredPayload], str]
) -> LiveJob:
    order, priority, payload, extras, release, start, end, relative, attempt, stage, late = row[:11]
    job = LiveJob(job_id, order, priority, text(payload), _read(NO_OPTIONS, extras), _STAGES[stage])
    job.release_at, job.deadline_at, job.relative = start, end, relative
    job.release, job.deadline = release, timebase.down(end)
    job.late = late
    # Before format 3 the span was not stored, and the release is the nearest there is to it.
    job.span = row[11] if len(row) > 11 else end - release * timebase.slot_ticks
    job.progress = _read(UNTRIED, {**extras, "attempt": attempt} if attempt else extras)
    return job


def write_series(series: Series, payload: StoredPayload) -> dict[str, Any]:
    row = {each.name: getattr(series, each.name) for each in fields(series)}
    row.update(payload=payload, extras=_given(row.pop("options")))
    return row


def read_series(row: Mapping[str, Any], text: Callable[[StoredPayload], str]) -> Series:
    values = {**row, "payload": text(row["payload"])}
    return Series(options=_read(NO_OPTIONS, values.pop("extras")), **values)


def is_configured(series_row: Mapping[str, Any]) -> bool:
    return bool(series_row["configured"])


def write_outgoing(row: Outgoing) -> tuple[Any, ...]:
    if row.channel != FORWARD:
        return row.lane, row.channel, row.topic, row.body.decode(), row.about
    how = row.retain, row.qos, _write_properties(row.properties)
    return row.lane, row.channel, row.topic, _write_bytes(row.body), row.about, *how


def read_outgoing(key: str, row: Sequence[Any]) -> Outgoing:
    lane, channel, topic, text, about, *how = row
    body = base64.b64decode(text) if channel == FORWARD else text.encode()
    retain, qos, properties = how or (False, 1, None)
    return Outgoing(
        lane, channel, topic, body, about, retain, qos, _read_properties(properties), key=key
    )


def write_incoming(row: Received) -> tuple[Any, ...]:
    times = row.arrived_ns, row.waited_ns
    how = _write_properties(row.properties), row.retained
    return row.lane, row.topic, _write_bytes(row.body), *times, *how


def read_incoming(key: str, row: Sequence[Any]) -> Received:
    lane, topic, text, arrived_ns, waited_ns, properties, *retained = row
    body, how = base64.b64decode(text), (_read_properties(properties), any(retained))
    return Received(topic, body, arrived_ns, None, waited_ns, *how, lane, key=key)


def _write_bytes(data: bytes) -> str:
    return base64.b64encode(data).decode()


def _write_properties(properties: Properties | None) -> dict[str, Any] | None:
    if properties is None:
        return None
    data = properties.correlation_data
    return properties._asdict() | {"correlation_data": None if data is None else _write_bytes(data)}


def _read_properties(stored: Mapping[str, Any] | None) -> Properties | None:
    if stored is None:
        return None
    text = stored["correlation_data"]
    return Properties(**stored)._replace(
        correlation_data=None if text is None else base64.b64decode(text),
        user=tuple(map(tuple, stored["user"])),
    )


def _given(record: Options | Progress) -> dict[str, Any]:
    blank = NO_OPTIONS if isinstance(record, Options) else UNTRIED
    pairs = zip(record._fields, record, strict=True)
    given: dict[str, Any] = dict(compress(pairs, map(ne, record, blank)))
    if "properties" in given:
        given["properties"] = _write_properties(given["properties"])
    return given


def _read(blank: _R, extras: Mapping[str, Any]) -> _R:
    if extras and (given := {n: v for n, v in extras.items() if n in blank._field_defaults}):
        if "properties" in given:
            given["properties"] = _read_properties(given["properties"])
        return blank._replace(**given)
    return blank
