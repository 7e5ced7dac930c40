"""Requests about a lane as a whole: `pause`, `resume` and `advance`."""

from streamsched.engine.gates.holds import GroupHolds, LaneHold
from streamsched.engine.gates.pause import OperatorPause
from streamsched.engine.parts import Parts
from streamsched.engine.state.messages import Arrival
from streamsched.engine.state.steps import ResultSteps, Steps
from streamsched.protocol import requests
from streamsched.protocol.parsing import invalid, too_large


def pause(parts: Parts, request: requests.Pause, arrival: Arrival) -> ResultSteps:
    origin = parts.reader.origin(arrival)
    until = parts.reader.time(("until", "resume_in"), request.until, request.resume_in, origin)
    if until is not None and until <= parts.backlog.now_ticks:
        raise invalid("until", "the end of a pause must lie in the future")
    yield from _set_pause(parts, until is None, until, relative=request.until is None)
    parts.lane.log("lane.paused")
    return {"status": "ok"}


def resume(parts: Parts, request: requests.Resume, _: Arrival) -> ResultSteps:
    if request.holds:
        parts.gates.get(LaneHold).lift()
        yield from parts.gates.get(GroupHolds).lift()
        yield from parts.backlog.replan("configured", eased=True)
    yield from _set_pause(parts, False, None, relative=False)
    parts.lane.log("lane.resumed")
    return {"status": "ok"}


def advance(parts: Parts, request: requests.Advance, _: Arrival) -> ResultSteps:
    if parts.lane.timebase.wall:
        raise invalid("op", "advance is for stream and manual lanes; this one is a wall lane")
    to = parts.reader.time(("to", "to"), request.to, None, 0)
    if to is None:
        raise invalid("to", "must be a slot number")
    require_bounded(parts, "to", to)
    yield from parts.driver.advance(to)
    return {"status": "ok", "now": parts.backlog.now}


def require_bounded(parts: Parts, field: str, to: int) -> None:
    """Refuse to advance so far that the recurring jobs would make too many instances."""
    limit = parts.lane.limits.max_pending
    if parts.recurring.series and parts.recurring.instances_before(to) > limit:
        what = f"{field}: lies too many instances of recurring jobs ahead"
        raise too_large(what, "max_pending", limit)


def _set_pause(parts: Parts, indefinite: bool, until: int | None, *, relative: bool) -> Steps:
    """A pause with an end is part of the plan, so that warnings foresee it."""
    gate = parts.gates.get(OperatorPause)
    was_closed = parts.backlog.now_ticks < (gate.until or 0)
    gate.set(indefinite=indefinite, until=until, relative=relative)
    if until or was_closed:
        yield from parts.backlog.replan("paused", eased=was_closed)
