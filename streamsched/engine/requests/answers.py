"""Workers' answers, and the holds that they ask for."""

from streamsched.engine.gates.holds import GroupHolds, LaneHold
from streamsched.engine.jobs.payloads import utf8_size
from streamsched.engine.parts import Parts
from streamsched.engine.requests.existing_jobs import not_pending, state_of
from streamsched.engine.state.job import LiveJob, Stage
from streamsched.engine.state.messages import Arrival
from streamsched.engine.state.steps import Fields, ResultSteps, Steps
from streamsched.protocol import requests
from streamsched.protocol.parsing import Refusal, invalid, payload_text, too_large

_DETAIL_LENGTH = 200
_LARGE_GROUP = 1000


def ack(parts: Parts, request: requests.Ack, arrival: Arrival) -> ResultSteps | Fields:
    until = None
    if request.retry_in is not None:
        until = parts.reader.origin(arrival) + parts.reader.span("retry_in", request.retry_in)
    elif request.hold:
        raise invalid("hold", "needs retry_in, which says for how long")
    if (request.hold and until) or request.cost is not None:
        return _answer_in_steps(parts, request, until)
    return _answer(parts, request, until)


def _answer_in_steps(parts: Parts, ack: requests.Ack, until: int | None) -> ResultSteps:
    job = parts.jobs.live.get(ack.id)
    # Only the latest attempt's claim is known, so the cost of an earlier one stays as stated.
    claim = job.progress.claim if job and ack.attempt in (None, job.progress.attempt) else 0
    try:
        if ack.hold and until:
            result = yield from _hold_and_answer(parts, ack, until)
        else:
            result = _answer(parts, ack, until)
    except Refusal as refusal:
        result = refusal.result()  # The call was made, so its cost counts all the same.
    if claim and ack.cost is not None:
        yield from parts.backlog.correct_cost(claim, ack.cost)
    return result


def _hold_and_answer(parts: Parts, ack: requests.Ack, until: int) -> ResultSteps:
    obstacle = None
    if not parts.lane.expects_answers:
        obstacle = "the lane takes no answers"
    elif ack.hold == "lane":
        if _is_new_hold(parts, ack):
            yield from _hold_lane(parts, until)
    elif (group := _group_of(parts, ack.id)) is None:
        obstacle = "the job has no group, or its group is no longer known"
    elif not parts.gates.get(GroupHolds).has_room_for(group, parts.backlog.now_ticks):
        obstacle = "as many groups are held as max_pending allows"
    elif _is_new_hold(parts, ack):
        yield from _hold_group(parts, group, until)
    result = _answer(parts, ack, until)
    if obstacle:
        result |= {"held": False, "detail": f"the hold was not applied: {obstacle}"}
    return result


def _group_of(parts: Parts, job_id: str) -> str | None:
    """A job may have timed out for the last time just before its answer."""
    if job := parts.jobs.live.get(job_id):
        return job.group
    kept = parts.endings.kept.get(job_id)
    return kept.shown.get("group") if kept else None


def _answer(parts: Parts, ack: requests.Ack, not_before: int | None) -> Fields:
    job = parts.jobs.live.get(ack.id)
    parts.gates.pool.drop_leftover(ack.id)
    if job and job.progress.attempt and parts.lane.expects_answers:
        with_worker = job.stage in (Stage.UNCONFIRMED, Stage.AWAITING_ACK)
        if current := with_worker and ack.attempt in (None, job.progress.attempt):
            _note_answer(parts, job, ran=ack.status != "returned")
        if ack.status == "done":
            _complete(parts, job, ack)
        elif current and ack.status == "returned":
            parts.lifecycle.hand_back(job, "its worker gave it back")
        elif current:
            error = ack.detail[:_DETAIL_LENGTH] if ack.detail else None
            why = f"the worker failed ({error})" if error else "the worker failed"
            how = {"excused": bool(ack.hold), "final": ack.final}
            parts.lifecycle.retry(job, why, not_before, error=error, **how)
    if job and not ack.receipt:
        return {"status": "ok", "id": ack.id}
    if state := state_of(parts, ack.id):
        return {"status": "ok", **state}
    raise not_pending(parts, ack.id)


def _note_answer(parts: Parts, job: LiveJob, *, ran: bool) -> None:
    pool, timeout = parts.gates.pool, parts.lifecycle.timeouts.length
    if parts.lane.settings.pool:
        pool.note_answer(job, ran=ran)
    elif ran and parts.lane.settings.prefer and job.stage is Stage.AWAITING_ACK:
        pool.run_times.add(parts.backlog.now_ticks - job.progress.answer_by + timeout)


def _complete(parts: Parts, job: LiveJob, ack: requests.Ack) -> None:
    """A result that cannot be kept fails the job, because running it again would not help."""
    if ack.result is None:
        parts.lifecycle.complete(job, ack.attempt, None)
        return
    limits = parts.lane.limits
    try:
        if utf8_size(payload_text(ack.result, limits, "result")) > limits.max_result_bytes:
            raise too_large("result: is too long", "max_result_bytes", limits.max_result_bytes)
    except Refusal as refusal:
        parts.lifecycle.fail(job, refusal)
        raise Refusal(refusal.reason, refusal.detail, state="failed") from None
    parts.lifecycle.complete(job, ack.attempt, {"result": ack.result})


def _is_new_hold(parts: Parts, ack: requests.Ack) -> bool:
    """The broker may repeat an answer, and the repeat must not start its hold again."""
    state = state_of(parts, ack.id) or {}
    attempt = ack.attempt or state.get("attempt")
    answer = repr((ack.id, attempt, ack.hold, ack.retry_in))
    # If the job is still with a worker for this very attempt, the answer cannot be a repeat.
    with_worker = state.get("state") in ("dispatched", "awaiting_ack")
    if not (with_worker and attempt == state["attempt"]) and parts.recent.get("hold", answer):
        return False
    parts.recent.put("hold", answer, value=True)
    return True


def _hold_lane(parts: Parts, until: int) -> Steps:
    backlog = parts.backlog
    if parts.gates.get(LaneHold).extend(until, backlog.now_ticks):
        yield from parts.driver.take_back("held")
        # A new plan lets warnings foresee the hold, but is pointless if it outlasts the hold.
        unplanned = until - max(backlog.planned_shut_until, backlog.now_ticks)
        if unplanned > parts.driver.planning_ticks():
            yield from backlog.replan("held")


def _hold_group(parts: Parts, group: str, until: int) -> Steps:
    holds, now = parts.gates.get(GroupHolds), parts.backlog.now_ticks
    large = parts.jobs.by_group.count(group) > _LARGE_GROUP
    if large and parts.backlog.schedule.proves_all and now < holds.until(group) < until:
        # On a slot lane each extension moves the whole group, so a little extra spares the next.
        until += (until - now) // 20
    if holds.extend(group, until, now):
        yield from parts.driver.take_back("held", group)
        yield from parts.backlog.hold_group(group, until)
