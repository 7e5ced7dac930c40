"""Answers the requests that concern jobs which a lane already has, and its clock."""

from collections.abc import Iterable
from copy import copy

from streamsched.engine.job import Job, Stage
from streamsched.engine.lane import control
from streamsched.engine.lane.context import JOBS_A_STEP, Answer, Arrival, Fields
from streamsched.engine.lane.parts import Parts
from streamsched.protocol import requests
from streamsched.protocol.parsing import (
    Refusal,
    forwarded_bytes,
    invalid,
    payload_text,
    too_large,
)

_STATES = {
    Stage.PENDING: "pending",
    Stage.LEAVING: "dispatched",
    Stage.UNCONFIRMED: "dispatched",
    Stage.AWAITING_ACK: "awaiting_ack",
}


def advance(parts: Parts, request: requests.Advance, _: Arrival) -> Answer:
    if parts.lane.wall:
        raise invalid("op", "advance is for stream and manual lanes; this one is a wall lane")
    to = parts.reader.time(("to", "to"), request.to, None, 0)
    if to is None:
        raise invalid("to", "must be a slot number")
    require_bounded(parts, "to", to)
    yield from parts.clock.advance(to)
    return {"status": "ok", "now": parts.backlog.now}


def amend(parts: Parts, request: requests.Amend, arrival: Arrival) -> Fields:
    lane, backlog = parts.lane, parts.backlog
    old = parts.jobs.live.get(request.id)
    if old is None or old.stage is not Stage.PENDING:
        raise _not_pending(parts, request.id)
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
        new.options = new.options._replace(cost=request.cost)
    if "payload" in request.model_fields_set:
        new.payload = payload_text(request.payload, lane.engine.limits)
        if new.options.forward_to:
            forwarded_bytes(new.payload, new.options.encoding)
    backlog.admit(new, "amend", old)
    return {"status": "ok", **parts.writer.window(new)}


def cancel(parts: Parts, request: requests.Cancel, _: Arrival) -> Answer:
    jobs, key, group = parts.jobs, request.key, request.group
    if [request.id, key, group].count(None) != 2:
        raise invalid("id", "is required, or else one of key and group")
    if request.id is None:
        holder = jobs.by_key.get(key or "")
        chosen = jobs.by_group.of(group) if group else [holder] if holder else []
        return (yield from _cancel_many(parts, chosen, request.token))
    if series := parts.recurring.active(request.id):
        yield from parts.recurring.cancel(series)
        parts.recent.put("series", request.id, value=True)
    elif (job := jobs.live.get(request.id)) and _can_cancel(parts, job):
        parts.backlog.withdraw(job, "cancelled")
    elif state_of(parts, request.id) or not parts.recent.get("series", request.id):
        raise _not_pending(parts, request.id)
    return {"status": "ok", "state": "cancelled"}


def cancel_all(parts: Parts, request: requests.CancelAll, _: Arrival) -> Answer:
    result = yield from _cancel_many(parts, parts.jobs.in_order(), request.token)
    parts.lane.log("lane.cleared", jobs=result["cancelled"])
    return result


def list_jobs(parts: Parts, request: requests.List, _: Arrival) -> Answer:
    listed: list[Fields] = []
    last = 0
    for job in parts.jobs.in_order(request.after):
        if len(listed) == request.limit:
            return {"status": "ok", "jobs": listed, "next": last}
        about = {"state": _STATES[job.stage], "attempt": job.progress.attempt}
        listed.append(parts.writer.job(job) | about | {"priority": job.priority})
        last = job.order
        if not len(listed) % JOBS_A_STEP:
            yield
    return {"status": "ok", "jobs": listed}


def lookup(parts: Parts, request: requests.Lookup | requests.Ack, _: Arrival) -> Fields:
    if state := state_of(parts, request.id):
        return {"status": "ok", **state}
    raise _not_pending(parts, request.id)


def recur(parts: Parts, request: requests.Recur, _: Arrival) -> Answer:
    recurring = parts.recurring
    if (series := recurring.read(request)) == recurring.active(request.id):
        return {"status": "duplicate", "state": "recurring"}
    if request.id in parts.jobs.live:
        raise invalid("id", "belongs to a job that does not recur")
    if any(request.id == each.id for each in parts.lane.settings.recurring):
        raise invalid("id", "belongs to a recurring job in the config file; change it there")
    yield from recurring.declare(series)
    return {"status": "ok", "state": "recurring"}


def ack(parts: Parts, request: requests.Ack, arrival: Arrival) -> Answer:
    until = None
    if request.retry_in is not None:
        until = parts.reader.origin(arrival) + parts.reader.span("retry_in", request.retry_in)
    elif request.hold:
        raise invalid("hold", "needs retry_in, which says for how long")
    if (
        request.hold
        and until
        and parts.workers.timeout is not None
        and _is_new_hold(parts, request)
    ):
        job = parts.jobs.live.get(request.id)
        if request.hold == "lane":
            yield from control.hold_lane(parts, until)
        elif job and job.group is not None:
            yield from control.hold_group(parts, job.group, until)
    parts.workers.answer(request, until)
    return lookup(parts, request, arrival)


def _is_new_hold(parts: Parts, ack: requests.Ack) -> bool:
    """A repeat of an answer would otherwise start its hold again."""
    state = state_of(parts, ack.id) or {}
    answer = ack.id, ack.attempt or state.get("attempt"), ack.hold, ack.retry_in
    # A job that is with a worker for this very attempt has not been answered for.
    with_worker = state.get("state") in ("dispatched", "awaiting_ack")
    if not (with_worker and answer[1] == state["attempt"]) and parts.recent.get(
        "hold", repr(answer)
    ):
        return False
    parts.recent.put("hold", repr(answer), value=True)
    return True


def _can_cancel(parts: Parts, job: Job) -> bool:
    return job.stage is Stage.PENDING or parts.workers.timeout is not None


def _cancel_many(parts: Parts, jobs: Iterable[Job], token: str | None) -> Answer:
    """Repeated, this would also take the jobs that have come since, unless it has a token."""
    if token is not None and (cancelled := parts.recent.get("cancel", token)) is not None:
        return {"status": "ok", "cancelled": cancelled}
    cancelled = 0
    for job in filter(parts.jobs.is_live, jobs):
        if _can_cancel(parts, job):
            parts.backlog.withdraw(job, "cancelled")
            cancelled += 1
        else:
            parts.backlog.supersede(job)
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


def _not_pending(parts: Parts, job_id: str) -> Refusal:
    if state := state_of(parts, job_id):
        detail = f"no pending job has this id; its state is {state['state']}"
        return Refusal("unknown_job", detail, state=state["state"])
    return Refusal("unknown_job", "no job with this id is pending or remembered")


def require_bounded(parts: Parts, field: str, to: int) -> None:
    limit = parts.lane.engine.limits.max_pending
    if parts.recurring.series and parts.recurring.instances_before(to) > limit:
        what = f"{field}: lies too many instances of recurring jobs ahead"
        raise too_large(what, "max_pending", limit)
