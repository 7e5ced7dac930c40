"""Requests that bring new jobs: `submit`, `check` and `recur`."""

from collections.abc import Callable, Sequence
from functools import partial

from streamsched.engine.parts import Parts
from streamsched.engine.requests.control import require_bounded
from streamsched.engine.requests.existing_jobs import state_of
from streamsched.engine.state.job import JobWindow, LiveJob, Options, Stage
from streamsched.engine.state.messages import Arrival
from streamsched.engine.state.steps import Fields, ResultSteps, Steps
from streamsched.protocol import requests
from streamsched.protocol.parsing import Refusal, invalid
from streamsched.settings.intake import OnStale

_MAY_RUN_AGAIN = ("missed", "failed", "shed")
_NO_SLOT_HINT = (
    "no slot of this lane starts in the job's window; to send as soon as a limit allows, "
    'give the lane a rate, such as rate = "1/10s", in place of slot'
)


def submit(parts: Parts, request: requests.Submit, arrival: Arrival) -> ResultSteps | Fields:
    job_id, key = request.id or parts.lane.engine.new_id(), request.key
    rerun = request.rerun is not None and _is_first_rerun(parts, job_id, request.rerun)
    if (state := state_of(parts, job_id)) and not (rerun and state["state"] in _MAY_RUN_AGAIN):
        _note_rerun(parts, job_id, request.rerun)
        return {"status": "duplicate", **state}
    try:
        if key is not None and parts.recent.is_overtaken(key, job_id):
            raise Refusal("superseded", "it was refused, and a newer job has its key since")
        window, cargo = parts.reader.window(request, arrival), parts.reader.cargo(request)
        # On a stream lane, a job's release is also the time that its producer has reached.
        to = window.release or 0
        if parts.lane.settings.clock == "stream" and to > parts.backlog.now:
            require_bounded(parts, "release", to)
            enter = partial(_enter, parts, request, arrival, job_id, window, cargo)
            return _after(parts.driver.advance(to), enter)
    except Refusal as refusal:
        return _refuse(parts, request, refusal)
    return _enter(parts, request, arrival, job_id, window, cargo)


def check(parts: Parts, request: requests.Check, arrival: Arrival) -> Fields:
    backlog, schedule = parts.backlog, parts.backlog.schedule
    job = LiveJob("", parts.jobs.arrivals + 1, request.priority, *parts.reader.cargo(request))
    job.set_window(parts.reader.window(request, arrival), parts.lane.timebase, backlog.now)
    backlog.put_off(job)
    result = {"status": "ok", **parts.writer.window(job), "fits": True}
    del result["id"]
    replaced = _to_replace(parts, parts.jobs.by_key.get(request.key or ""), job)
    if not (replaced and schedule.remove_to_replace(replaced)) and (
        conflict := schedule.would_overload(job)
    ):
        refusal = backlog.infeasible(job, conflict.witness)
        result.update(fits=False, **refusal.fields)
        if conflict.witness is None:
            result["detail"] = refusal.detail
    if replaced:
        schedule.place(replaced)
    _add_rate_hint(parts, job, arrival, result)
    return result


def recur(parts: Parts, request: requests.Recur, _: Arrival) -> ResultSteps:
    recurring = parts.recurring
    if (series := recurring.read(request)) == recurring.active(request.id):
        return {"status": "duplicate", "state": "recurring"}
    if request.id in parts.jobs.live:
        raise invalid("id", "belongs to a job that does not recur")
    if any(request.id == each.id for each in parts.lane.settings.recurring):
        raise invalid("id", "belongs to a recurring job in the config file; change it there")
    yield from recurring.declare(series)
    return {"status": "ok", "state": "recurring"}


def _enter(
    parts: Parts,
    request: requests.Submit,
    arrival: Arrival,
    job_id: str,
    window: JobWindow,
    cargo: tuple[str, Options],
) -> Fields:
    lane, (payload, options) = parts.lane, cargo
    options = options if request.key is None else options._replace(key=request.key)
    job = parts.jobs.new_job(job_id, request.priority, payload, options)
    job.set_window(window, lane.timebase, parts.backlog.now)
    job.span = window.deadline - parts.reader.opens(request, arrival, window)
    try:
        result = accept(parts, job, arrival, lane.settings.on_stale)
        _note_rerun(parts, job_id, request.rerun)
    except Refusal as refusal:
        result = _refuse(parts, request, refusal)
    if job.deadline <= job.release:
        _add_rate_hint(parts, job, arrival, result)
    return result


def _after(steps: Steps, answer: Callable[[], Fields]) -> ResultSteps:
    yield from steps
    return answer()


def _refuse(parts: Parts, request: requests.Submit, refusal: Refusal) -> Fields:
    if request.key is not None and request.id is not None:
        parts.recent.key_refused(request.key, request.id)
    return refusal.result()


def accept(
    parts: Parts,
    job: LiveJob,
    arrival: Arrival,
    on_stale: OnStale,
    outdated: Sequence[LiveJob] = (),
) -> Fields:
    """Take a job in, or raise a Refusal and change nothing.

    It replaces the job with its key, or else those that are `outdated` by it.
    """
    lane, jobs, key = parts.lane, parts.jobs, job.options.key
    waited = arrival.waited_ns and lane.timebase.wall and job.relative
    # An MQTT 5 expiry has already had the wait taken off it, so it is the rule's span that counts.
    span = job.span if job.options.plain else job.deadline_at - arrival.at_ns
    if waited and arrival.waited_ns > span:
        job.options = job.options._replace(maybe_stale=True)
    holder = None if key is None else jobs.by_key.get(key)
    if job.options.maybe_stale and on_stale == "miss":
        replaced = holder = None
        parts.lifecycle.miss_arrival(job)
    elif outdated:
        replaced = None
        _admit_in_place_of(parts, job, outdated)
    else:
        if replaced := _to_replace(parts, holder, job):
            job.options = job.options._replace(replaced=replaced.id, aim=replaced.aim)
            if lane.settings.ordered and job.group is not None:
                first_order = replaced.options.first_order or replaced.order
                job.options = job.options._replace(first_order=first_order)
        parts.lifecycle.admit(job, "arrival", replaced)
    result = parts.writer.window(job)
    result["status"] = "accepted"
    if job.options.maybe_stale:
        result["maybe_stale"] = True
    if key is not None:
        parts.recent.key_accepted(key, job.id)
        older = jobs.kept_in_place.get(key)
        if older and older.stage is Stage.PENDING and not _stands_behind(job, older):
            # A receipt names only one replaced job, so this one's end needs an alarm.
            detail = "a newer job with its key would go before it"
            parts.lifecycle.fail(older, Refusal("superseded", detail))
        if replaced:
            result["replaced"] = replaced.id
        elif holder and jobs.is_live(job):
            parts.lifecycle.supersede(holder)
        elif holder:
            jobs.by_key[key] = holder  # The arrival was shed, so the key stays where it was.
    lane.counts["accepted"] += 1
    return result


def _admit_in_place_of(parts: Parts, job: LiveJob, outdated: Sequence[LiveJob]) -> None:
    pending = [each for each in outdated if each.stage is Stage.PENDING]
    if pending:
        first_order = min(each.options.first_order or each.order for each in pending)
        job.options = job.options._replace(first_order=first_order)
    parts.lifecycle.admit(job, "arrival", pending[0] if pending else None)
    for older in filter(parts.jobs.is_live, outdated if parts.jobs.is_live(job) else ()):
        if older.stage is Stage.PENDING:
            parts.lifecycle.withdraw(older, "replaced")
        elif older.stage is Stage.AWAITING_ACK:
            parts.lifecycle.supersede(older)  # Its retry would undo the newer one.


def _is_first_rerun(parts: Parts, job_id: str, token: str) -> bool:
    return not parts.recent.get("rerun", job_id, token)


def _note_rerun(parts: Parts, job_id: str, token: str | None) -> None:
    if token is not None and _is_first_rerun(parts, job_id, token):
        parts.recent.put("rerun", job_id, token, value=True)


def _to_replace(parts: Parts, holder: LiveJob | None, arrival: LiveJob) -> LiveJob | None:
    """The job that an arrival with its key replaces, if any.

    In an ordered group the arrival goes to the back, so a key that is updated all the time would
    never reach the front. Once later jobs have overtaken the key, its job keeps its place instead.
    """
    if holder is None or holder.stage is not Stage.PENDING:
        return None
    jobs, group, first_order = parts.jobs, holder.group, holder.options.first_order
    if group is None or first_order is None or holder.options.key in jobs.kept_in_place:
        return holder
    loses_place = _stands_behind(arrival, holder) and jobs.by_group.newest(group) is not holder
    return None if loses_place and jobs.by_group.has_overtaken(group, first_order) else holder


def _stands_behind(job: LiveJob, other: LiveJob) -> bool:
    return job.group == other.group and job.place_in_group > other.place_in_group


def _add_rate_hint(parts: Parts, job: LiveJob, arrival: Arrival, result: Fields) -> None:
    """If a job's window falls between two slots, its user probably wants a rate lane."""
    opens_ns = max(arrival.at_ns, job.release_at or 0)
    no_slot = job.deadline <= job.place_in_group[0] and opens_ns < job.deadline_at
    if no_slot and parts.lane.timebase.wall and not parts.gates.meter.rates:
        result["detail"] = "; ".join(filter(None, (result.get("detail"), _NO_SLOT_HINT)))
