"""Reads a request's times and payload in the light of one lane's clock and settings."""

from streamsched.engine.lane import LiveLane
from streamsched.engine.ticket import NO_EXTRAS, Extras, Window
from streamsched.protocol.parsing import forwarded_bytes, invalid, payload_text, too_large
from streamsched.protocol.requests import Cargo, Timed
from streamsched.protocol.times import format_duration

_RELEASE = ("release", "release_in")
_DEADLINE = ("deadline", "deadline_in")


def read_span(lane: LiveLane, field: str, value: object) -> int:
    try:
        ticks = lane.timebase.span(value)
    except ValueError as error:
        raise invalid(field, error) from None
    _require_near(lane, field, ticks)
    return ticks


def read_time(
    lane: LiveLane, fields: tuple[str, str], instant: object, span: object, origin: int
) -> int | None:
    """Ticks from an instant, or from a span after `origin`. `fields` are the names of the two."""
    if instant is None:
        return None if span is None else origin + read_span(lane, fields[1], span)
    if span is not None:
        raise invalid(fields[0], f"give either this or {fields[1]}, not both")
    try:
        ticks = lane.timebase.instant(instant, fields[1])
    except ValueError as error:
        raise invalid(fields[0], error) from None
    _require_near(lane, fields[0], ticks - lane.now_ticks)
    return ticks


def read_window(
    lane: LiveLane, request: Timed, arrived_ns: int, current: Window | None = None
) -> Window:
    """A job's window. With `current`, the times that the request leaves out stay as they are."""
    origin = arrived_ns if lane.timebase.wall else lane.now
    release = read_time(lane, _RELEASE, request.release, request.release_in, origin)
    if lane.settings.clock == "stream" and current is None:
        origin = max(origin, release or 0)
    deadline = read_time(lane, _DEADLINE, request.deadline, request.deadline_in, origin)
    relative = request.release is None and request.deadline is None
    if current is not None:
        release = current.release if release is None else release
        deadline = current.deadline if deadline is None else deadline
        relative &= current.relative
    elif deadline is None:
        if (default := lane.settings.default_deadline_in) is None:
            raise invalid("deadline", "is required: give deadline or deadline_in")
        deadline = max(origin, release or 0) + lane.timebase.span(default)
    return Window(release, deadline, relative)


def read_cargo(lane: LiveLane, request: Cargo) -> tuple[str, Extras]:
    payload = payload_text(request.payload, lane.context.limits)
    if (topic := request.forward_to) is None:
        if request.encoding is not None:
            raise invalid("encoding", "applies only with forward_to")
        return payload, NO_EXTRAS
    require_forwardable(lane, topic)
    forwarded_bytes(payload, request.encoding)
    extras: Extras = {"forward_to": topic}
    if request.encoding is not None:
        extras["encoding"] = request.encoding
    return payload, extras


def require_forwardable(lane: LiveLane, topic: str) -> None:
    allowed, spaces = lane.settings.forward_allow, lane.settings.forward_spaces
    try:
        lane.context.topics.check_forward(topic, allowed, spaces=spaces)
    except ValueError as error:
        raise invalid("forward_to", error) from None


def _require_near(lane: LiveLane, field: str, ahead: int) -> None:
    limit_ns = lane.context.limits.max_ahead_ns
    if lane.timebase.wall and ahead > limit_ns:
        raise too_large(f"{field}: lies too far ahead", "max_ahead", format_duration(limit_ns))
