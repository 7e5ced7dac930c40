"""Answers the requests on a lane's `jobs` and `acks` topics."""

from copy import copy

from streamsched.engine.job import Job, Stage
from streamsched.engine.lane import control
from streamsched.engine.lane.context import Answer, Fields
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
_NO_SLOT_HINT = (
    "no slot of this lane starts in the job's window; to send as soon as a limit allows, "
    'give the lane a rate, such as rate = "1/10s", in place of slot'
)


def submit(parts: Parts, request: requests.Submit, arrived_ns: int) -> Answer:
    lane, jobs, backlog = parts.lane, parts.jobs, parts.backlog
    job_id = request.id or lane.engine.new_id()
    if state := _state(parts, job_id):
        return {"status": "duplicate", **state}
    window = parts.reader.window(request, arrived_ns)
    payload, options = parts.reader.cargo(request)
    if lane.settings.clock == "stream" and window.release and window.release > backlog.now:
        _require_bounded(parts, "release", window.release)
        yield from parts.clock.advance(window.release)
    holder = replaced = None
    if (key := request.key) is not None:
        holder, replaced = jobs.by_key.get(key), _pending_with_key(parts, key)
        options = options._replace(key=key, replaced=replaced.id if replaced else None)
    job = jobs.new_job(job_id, request.priority, payload, options)
    job.set_window(window, lane.timebase, backlog.now)
    try:
        backlog.admit(job, "arrival", replaced)
    except Refusal as refusal:
        return _hinted(parts, job, arrived_ns, refusal.result())
    result = _hinted(parts, job, arrived_ns, parts.writer.window(job))
    result["status"] = "accepted"
    if replaced:
        result["replaced"] = replaced.id
    elif holder and job_id in jobs.live:
        backlog.supersede(holder)
    elif holder and key is not None:
        jobs.by_key[key] = holder  # the arrival was shed
    lane.counts["accepted"] += 1
    return result


def advance(parts: Parts, request: requests.Advance, _: int) -> Answer:
    if parts.lane.wall:
        raise invalid("op", "advance is for stream and manual lanes; this one is a wall lane")
    to = parts.reader.time(("to", "to"), request.to, None, 0)
    if to is None:
        raise invalid("to", "must be a slot number")
    _require_bounded(parts, "to", to)
    yield from parts.clock.advance(to)
    return {"status": "ok", "now": parts.backlog.now}


def check(parts: Parts, request: requests.Check, arrived_ns: int) -> Fields:
    backlog, schedule = parts.backlog, parts.backlog.schedule
    job = Job("", parts.jobs.arrivals + 1, request.priority, *parts.reader.cargo(request))
    job.set_window(parts.reader.window(request, arrived_ns), parts.lane.timebase, backlog.now)
    backlog.put_off(job)
    result = {"status": "ok", **parts.writer.window(job), "fits": True}
    del result["id"]
    replaced = _pending_with_key(parts, request.key)
    if not (replaced and schedule.remove_to_replace(replaced)) and (
        conflict := schedule.would_overload(job)
    ):
        refusal = backlog.infeasible(job, conflict.witness)
        result.update(fits=False, **refusal.fields)
        if conflict.witness is None:
            result["detail"] = refusal.detail
    if replaced:
        schedule.place(replaced)
    return _hinted(parts, job, arrived_ns, result)


def amend(parts: Parts, request: requests.Amend, arrived_ns: int) -> Fields:
    lane, backlog = parts.lane, parts.backlog
    old = parts.jobs.live.get(request.id)
    if old is None or old.stage is not Stage.PENDING:
        raise _not_pending(parts, request.id)
    window, new = parts.reader.window(request, arrived_ns, old.window), copy(old)
    new.node = None
    if window != old.window:
        new.set_window(window, lane.timebase, backlog.now)
        new.late &= new.deadline <= backlog.now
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


def cancel(parts: Parts, request: requests.Cancel, _: int) -> Answer:
    if series := parts.recurring.active(request.id):
        yield from parts.recurring.cancel(series)
    elif (job := parts.jobs.live.get(request.id)) and (
        job.stage is Stage.PENDING or parts.workers.timeout is not None
    ):
        parts.backlog.withdraw(job, "cancelled")
    else:
        raise _not_pending(parts, request.id)
    return {"status": "ok", "state": "cancelled"}


def lookup(parts: Parts, request: requests.Lookup | requests.Ack, _: int) -> Fields:
    if state := _state(parts, request.id):
        return {"status": "ok", **state}
    raise _not_pending(parts, request.id)


def recur(parts: Parts, request: requests.Recur, _: int) -> Answer:
    recurring = parts.recurring
    if (series := recurring.read(request)) == recurring.active(request.id):
        return {"status": "duplicate", "state": "recurring"}
    if request.id in parts.jobs.live:
        raise invalid("id", "belongs to a job that does not recur")
    if any(request.id == each.id for each in parts.lane.settings.recurring):
        raise invalid("id", "belongs to a recurring job in the config file; change it there")
    yield from recurring.declare(series)
    return {"status": "ok", "state": "recurring"}


def ack(parts: Parts, request: requests.Ack, arrived_ns: int) -> Answer:
    until = None
    if request.retry_in is not None:
        until = parts.reader.origin(arrived_ns) + parts.reader.span("retry_in", request.retry_in)
    elif request.hold:
        raise invalid("hold", "needs retry_in, which says for how long")
    if request.hold and until and parts.workers.timeout is not None:
        job = parts.jobs.live.get(request.id)
        if request.hold == "lane":
            yield from control.hold_lane(parts, until)
        elif job and job.group is not None:
            yield from control.hold_group(parts, job.group, until)
    parts.workers.answer(request, until)
    return lookup(parts, request, arrived_ns)


def _hinted(parts: Parts, job: Job, arrived_ns: int, result: Fields) -> Fields:
    """A window that falls between two slots is the sign of a limit that is no grid."""
    if job.deadline > job.release:
        return result
    opens_ns = max(arrived_ns, job.release_at or 0)
    no_slot = job.deadline <= job.place_in_group[0] and opens_ns < job.deadline_at
    if no_slot and parts.lane.wall and not parts.meter.rates:
        result["detail"] = "; ".join(filter(None, (result.get("detail"), _NO_SLOT_HINT)))
    return result


def _pending_with_key(parts: Parts, key: str | None) -> Job | None:
    holder = parts.jobs.by_key.get(key or "")
    return holder if holder and holder.stage is Stage.PENDING else None


def _state(parts: Parts, job_id: str) -> Fields | None:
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
    if state := _state(parts, job_id):
        detail = f"no pending job has this id; its state is {state['state']}"
        return Refusal("unknown_job", detail, state=state["state"])
    return Refusal("unknown_job", "no job with this id is pending or remembered")


def _require_bounded(parts: Parts, field: str, to: int) -> None:
    limit = parts.lane.engine.limits.max_pending
    if parts.recurring.series and parts.recurring.instances_before(to) > limit:
        what = f"{field}: lies too many instances of recurring jobs ahead"
        raise too_large(what, "max_pending", limit)
