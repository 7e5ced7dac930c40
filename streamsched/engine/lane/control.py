"""Answers the requests on a lane's `control` topic, and workers' requests for a hold."""

from streamsched.engine.lane.context import JOBS_A_STEP, Answer, Arrival, Fields, Steps
from streamsched.engine.lane.parts import Parts
from streamsched.protocol import requests
from streamsched.protocol.parsing import Refusal, invalid
from streamsched.settings import rates
from streamsched.settings.lanes import slot_length

_PLANNING_A_JOB_NS = 50_000
_LARGE_GROUP = 1000


def pause(parts: Parts, request: requests.Pause, arrival: Arrival) -> Answer:
    origin = parts.reader.origin(arrival)
    until = parts.reader.time(("until", "resume_in"), request.until, request.resume_in, origin)
    if until is not None and until <= parts.backlog.now_ticks:
        raise invalid("until", "the end of a pause must lie in the future")
    yield from _set_pause(parts, until is None, until, relative=request.until is None)
    parts.lane.log("lane.paused")
    return {"status": "ok"}


def resume(parts: Parts, request: requests.Resume, _: Arrival) -> Answer:
    if request.holds:
        parts.capacity.controls.held_until = None
        yield from parts.capacity.group_holds.lift()
        yield from parts.backlog.replan("configured", eased=True)
    yield from _set_pause(parts, False, None, relative=False)
    parts.lane.log("lane.resumed")
    return {"status": "ok"}


def configure(parts: Parts, request: requests.Configure, _: Arrival) -> Answer:
    capacity = parts.capacity
    wanted: Fields = {"machines": request.machines, "slot_ns": _read_slot(parts, request.slot)}
    wanted |= {name: _read_rates(parts, name, getattr(request, name)) for name in rates.SETTINGS}
    if not (wanted := {name: new for name, new in wanted.items() if new is not None}):
        raise invalid("op", "configure needs machines, slot, rate, cost_rate or group_rate")
    changed = {name: new for name, new in wanted.items() if new != capacity.setting(name)}
    _require_series_affordable(parts, changed.get("cost_rate", ()))
    if changed.keys() & rates.SETTINGS:
        yield from parts.clock.take_back_all("configured")
    for name, value in changed.items():
        capacity.override(name, value)
    if "slot_ns" in changed:
        parts.writer.forget_dispatches()
        yield from parts.clock.rescale(changed["slot_ns"], parts.lane.engine.now_ns)
    elif changed:
        yield from parts.backlog.replan("configured", eased=True)
    if "cost_rate" in changed:
        yield from fail_unaffordable(parts)
    shown = {
        name: " ".join(new) if name in rates.SETTINGS else new for name, new in changed.items()
    }
    parts.lane.log("lane.configured", **shown)
    return {"status": "ok", "now": parts.backlog.now}


def hold_lane(parts: Parts, until: int) -> Steps:
    """Planning again lets warnings foresee a hold. A short one is left to lose its slots."""
    capacity, backlog = parts.capacity, parts.backlog
    if until <= max(capacity.controls.held_until or 0, backlog.now_ticks):
        return
    capacity.controls.held_until = until
    yield from parts.clock.take_back_all("held")
    unforeseen = until - max(capacity.closed_until, backlog.now_ticks)
    worth = len(backlog.schedule) * _PLANNING_A_JOB_NS if parts.lane.wall else 0
    if unforeseen > worth:
        yield from backlog.replan("held")


def hold_group(parts: Parts, group: str, until: int) -> Steps:
    holds, now = parts.capacity.group_holds, parts.backlog.now_ticks
    if parts.jobs.by_group.count(group) > _LARGE_GROUP and now < holds.until.get(group, 0) < until:
        # Many workers may each ask for a moment more, and each time the whole group moves.
        until += (until - now) // 20
    if holds.extend(group, until, now):
        if any(job.group == group for job, _ in parts.dispatcher.leaving):
            yield from parts.clock.take_back_all("held")
        yield from parts.backlog.follow_hold(group)


def fail_unaffordable(parts: Parts) -> Steps:
    """End the pending jobs that a lowered `cost_rate` could never let through."""
    for number, job in enumerate(parts.jobs.in_order() if parts.meter.rates.cost else (), 1):
        try:
            parts.backlog.require_affordable(job.cost)
        except Refusal as refusal:
            parts.backlog.give_up(job, refusal)
        if not number % JOBS_A_STEP:
            yield


def _read_rates(parts: Parts, name: str, value: object) -> tuple[str, ...] | None:
    try:
        texts = None if value is None else rates.as_list(value)
        for text in texts or ():
            rates.read_limit(name, text, wall=parts.lane.wall)
    except ValueError as error:
        raise invalid(name, error) from None
    return texts


def _require_series_affordable(parts: Parts, texts: tuple[str, ...]) -> None:
    """One from the config file that cost too much would keep the service from starting."""
    for text in texts:
        amount = rates.read_limit("cost_rate", text, wall=parts.lane.wall).amount
        for series in parts.recurring.series.values():
            if series.configured and series.options.cost > amount:
                detail = f"{text} is less than the cost of the recurring job {series.id!r}"
                raise invalid("cost_rate", f"{detail} in the config file")


def _set_pause(parts: Parts, indefinite: bool, until: int | None, *, relative: bool) -> Steps:
    controls = parts.capacity.controls
    was_closed = parts.backlog.now_ticks < (controls.until or 0)
    controls.paused, controls.until, controls.relative = indefinite, until, relative
    if until or was_closed:
        yield from parts.backlog.replan("paused", eased=was_closed)


def _read_slot(parts: Parts, value: object) -> int | None:
    if value is None:
        return None
    if not parts.lane.wall:
        raise invalid("slot", "only a wall lane has a slot length")
    try:
        slot_ns = slot_length(value)
    except ValueError as error:
        raise invalid("slot", error) from None
    if any(not series.suits(slot_ns) for series in parts.recurring.series.values()):
        raise invalid("slot", "is longer than the period or deadline of a recurring job")
    return slot_ns
