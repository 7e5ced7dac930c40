"""Answers the requests on a lane's `control` topic."""

from streamsched.engine.lane.context import Answer, Steps
from streamsched.engine.lane.parts import Parts
from streamsched.protocol import requests
from streamsched.protocol.parsing import invalid
from streamsched.settings.lanes import slot_length


def pause(parts: Parts, request: requests.Pause, arrived_ns: int) -> Answer:
    origin = parts.reader.origin(arrived_ns)
    until = parts.reader.time(("until", "resume_in"), request.until, request.resume_in, origin)
    if until is not None and until <= parts.backlog.now_ticks:
        raise invalid("until", "the end of a pause must lie in the future")
    yield from _set_pause(parts, until is None, until, relative=request.until is None)
    parts.lane.log("lane.paused")
    return {"status": "ok"}


def resume(parts: Parts, _request: requests.Resume, _: int) -> Answer:
    yield from _set_pause(parts, False, None, relative=False)
    parts.lane.log("lane.resumed")
    return {"status": "ok"}


def configure(parts: Parts, request: requests.Configure, _: int) -> Answer:
    capacity = parts.capacity
    if request.machines is None and request.slot is None:
        raise invalid("op", "configure needs machines, slot or both")
    wanted = {"machines": request.machines, "slot_ns": _read_slot(parts, request.slot)}
    changed = {name: new for name, new in wanted.items() if new and new != capacity.setting(name)}
    for name, value in changed.items():
        capacity.override(name, value)
    if "slot_ns" in changed:
        parts.writer.recent_dispatches.clear()
        yield from parts.clock.rescale(changed["slot_ns"], parts.lane.engine.now_ns)
    elif changed:
        yield from parts.backlog.replan("configured")
    parts.lane.log("lane.configured", **changed)
    return {"status": "ok", "now": parts.backlog.now}


def _set_pause(parts: Parts, indefinite: bool, until: int | None, *, relative: bool) -> Steps:
    controls = parts.capacity.controls
    was_closed = parts.backlog.now_ticks < (controls.until or 0)
    controls.paused, controls.until, controls.relative = indefinite, until, relative
    if until or was_closed:
        yield from parts.backlog.replan("paused")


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
