"""Requests about the jobs that a lane already has: `amend`, `cancel`, `list` and `lookup`."""

from collections.abc import Callable, Iterable, Iterator
from copy import copy
from functools import partial

from streamsched.core.gates import split_cost
from streamsched.engine.jobs.kept import KEPT_STATES
from streamsched.engine.parts import Parts
from streamsched.engine.state.job import LiveJob, Stage
from streamsched.engine.state.messages import Arrival
from streamsched.engine.state.rows import KeptJob
from streamsched.engine.state.steps import JOBS_A_STEP, Fields, ResultSteps
from streamsched.protocol import requests
from streamsched.protocol.parsing import (
    Refusal,
    forwarded_bytes,
    invalid,
    payload_text,
)
from streamsched.protocol.times import MILLISECOND_NS, format_instant

_STATES = {
    Stage.PENDING: "pending",
    Stage.LEAVING: "dispatched",
    Stage.UNCONFIRMED: "dispatched",
    Stage.AWAITING_ACK: "awaiting_ack",
}
_TOLD_OF_KEPT = ("attempt", "reason", "detail")

# A job's place in the list, its state, and a function that describes it.
_Listed = tuple[int, str, Callable[[], Fields]]


def amend(parts: Parts, request: requests.Amend, arrival: Arrival) -> Fields:
    lane, backlog = parts.lane, parts.backlog
    old = parts.jobs.live.get(request.id)
    if old is None or old.stage is not Stage.PENDING:
        raise not_pending(parts, request.id)
    window, new = parts.reader.window(request, arrival, old.window), copy(old)
    new.node = None
    if window != old.window:
        new.set_window(window, lane.timebase, backlog.now)
        new.late &= new.deadline <= backlog.now
        if lane.settings.ordered and window.release == old.release_at:
            new.release = old.place_in_group[0]
    if request.priority is not None:
        new.priority = request.priority
    if request.cost is not None:
        cost, named_costs = split_cost(request.cost)
        new.options = new.options._replace(cost=cost, named_costs=named_costs)
        backlog.require_all_costs(new)
    if "payload" in request.model_fields_set:
        new.payload = payload_text(request.payload, lane.limits)
        if new.options.forward_to:
            forwarded_bytes(new.payload, new.options.encoding)
    parts.lifecycle.admit(new, "amend", old)
    return {"status": "ok", **parts.writer.window(new)}


def cancel(parts: Parts, request: requests.Cancel, _: Arrival) -> ResultSteps:
    jobs, key, group = parts.jobs, request.key, request.group
    if [request.id, key, group].count(None) != 2:
        raise invalid("id", "is required, or else one of key and group")
    if request.id is None:
        holders = (jobs.kept_in_place.get(key or ""), jobs.by_key.get(key or ""))
        chosen = jobs.by_group.of(group) if group else list(dict.fromkeys(filter(None, holders)))
        return (yield from _cancel_many(parts, chosen, request.token))
    if series := parts.recurring.active(request.id):
        yield from parts.recurring.cancel(series)
        parts.recent.put("series", request.id, value=True)
    elif (job := jobs.live.get(request.id)) and _can_cancel(parts, job):
        parts.lifecycle.withdraw(job, "cancelled")
    elif state_of(parts, request.id) or not parts.recent.get("series", request.id):
        raise not_pending(parts, request.id)
    return {"status": "ok", "state": "cancelled"}


def cancel_all(parts: Parts, request: requests.CancelAll, _: Arrival) -> ResultSteps:
    result = yield from _cancel_many(parts, parts.jobs.in_order(), request.token)
    parts.lane.log("lane.cleared", jobs=result["cancelled"])
    return result


def list_jobs(parts: Parts, request: requests.List, _: Arrival) -> ResultSteps:
    listed: list[Fields] = []
    last = 0
    find = _kept_after if request.state in KEPT_STATES else _live_after
    for number, (place, state, describe) in enumerate(find(parts, request.after), 1):
        if request.state in (None, state):
            if len(listed) == request.limit:
                return {"status": "ok", "jobs": listed, "next": last}
            listed.append(describe())
            last = place
        if not number % JOBS_A_STEP:
            yield
    return {"status": "ok", "jobs": listed}


def lookup(parts: Parts, request: requests.Lookup, _: Arrival) -> Fields:
    if state := state_of(parts, request.id):
        outcome = parts.jobs.outcomes.get(request.id) if parts.jobs.ended(request.id) else {}
        return {"status": "ok", **state, **outcome}
    # A job is kept for longer than its id is remembered.
    if kept := parts.endings.kept.get(request.id):
        told = {name: kept.shown[name] for name in _TOLD_OF_KEPT if name in kept.shown}
        return {"status": "ok", "state": kept.state, **told}
    raise not_pending(parts, request.id)


def _live_after(parts: Parts, order: int) -> Iterator[_Listed]:
    for job in parts.jobs.in_order(order):
        yield job.order, _STATES[job.stage], partial(describe_live, parts, job)


def describe_live(parts: Parts, job: LiveJob) -> Fields:
    fields = parts.writer.job(job) | {"attempt": job.progress.attempt, "priority": job.priority}
    fields["state"] = _STATES[job.stage]
    if worker := parts.gates.pool.holder(job):
        fields["worker"] = worker.name
    if job.progress.error is not None:
        fields["detail"] = job.progress.error
    return fields


def _kept_after(parts: Parts, serial: int) -> Iterator[_Listed]:
    for _, kept in parts.endings.kept.after(serial):
        yield kept.serial, kept.state, partial(describe_kept, kept)


def describe_kept(kept: KeptJob) -> Fields:
    ended = format_instant(kept.at_ms * MILLISECOND_NS)
    return kept.shown | {"priority": kept.priority, "ended": ended, "state": kept.state}


def _can_cancel(parts: Parts, job: LiveJob) -> bool:
    return job.stage is Stage.PENDING or parts.lane.expects_answers


def _cancel_many(parts: Parts, jobs: Iterable[LiveJob], token: str | None) -> ResultSteps:
    """Without a token, a repeat of the request would also cancel jobs that have come since."""
    if token is not None and (cancelled := parts.recent.get("cancel", token)) is not None:
        return {"status": "ok", "cancelled": cancelled}
    cancelled = 0
    for job in filter(parts.jobs.is_live, jobs):
        if _can_cancel(parts, job):
            parts.lifecycle.withdraw(job, "cancelled")
            cancelled += 1
        else:
            parts.lifecycle.supersede(job)
        yield
    if token is not None:
        parts.recent.put("cancel", token, value=cancelled)
    return {"status": "ok", "cancelled": cancelled}


def state_of(parts: Parts, job_id: str) -> Fields | None:
    if job := parts.jobs.live.get(job_id):
        state = parts.writer.window(job)
        state.update(state=_STATES[job.stage], attempt=job.progress.attempt)
        replaced = job.options.replaced
    elif parts.recurring.active(job_id):
        return {"state": "recurring"}
    elif ended := parts.jobs.ended(job_id):
        state = {"state": ended.state, "slot": ended.slot, "attempt": ended.attempt}
        replaced = ended.replaced
    else:
        return None
    return state if replaced is None else {**state, "replaced": replaced}


def not_pending(parts: Parts, job_id: str) -> Refusal:
    if state := state_of(parts, job_id):
        detail = f"no pending job has this id; its state is {state['state']}"
        return Refusal("unknown_job", detail, state=state["state"])
    return Refusal("unknown_job", "no job with this id is pending or remembered")
