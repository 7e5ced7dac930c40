"""Reads a request's times and payload according to one lane's clock and settings."""

from streamsched.core.gates import split_cost
from streamsched.engine.jobs.backlog import Backlog
from streamsched.engine.state.context import LaneContext
from streamsched.engine.state.job import NO_OPTIONS, JobWindow, Options
from streamsched.engine.state.messages import Arrival
from streamsched.protocol.parsing import forwarded_bytes, invalid, payload_text, too_large
from streamsched.protocol.requests import Cargo, Timed
from streamsched.protocol.times import format_duration

_RELEASE = ("release", "release_in")
_DEADLINE = ("deadline", "deadline_in")
_SENT = ("sent_at", "release_in and deadline_in alone")
_OPTIONS = ("forward_to", "encoding", "retain", "qos", "group", "cost", "reply_to")


class FieldReader:
    def __init__(self, lane: LaneContext, backlog: Backlog) -> None:
        self._lane = lane
        self._backlog = backlog

    def origin(self, arrival: Arrival) -> int:
        """The tick from which a request's spans count."""
        return self._lane.clock.of_arrival(arrival.at_ns, self._backlog.now)

    def span(self, field: str, value: object) -> int:
        try:
            ticks = self._lane.timebase.span(value)
        except ValueError as error:
            raise invalid(field, error) from None
        self._require_near(field, ticks)
        return ticks

    def time(
        self, fields: tuple[str, str], instant: object, span: object, origin: int
    ) -> int | None:
        """Ticks from an instant, or from a span after `origin`. `fields` names the two."""
        if instant is None:
            return None if span is None else origin + self.span(fields[1], span)
        if span is not None:
            raise invalid(fields[0], f"give either this or {fields[1]}, not both")
        try:
            ticks = self._lane.timebase.instant(instant, fields[1])
        except ValueError as error:
            raise invalid(fields[0], error) from None
        self._require_near(fields[0], ticks - self._backlog.now_ticks)
        return ticks

    def window(
        self, request: Timed, arrival: Arrival, current: JobWindow | None = None
    ) -> JobWindow:
        """A job's window. With `current`, the times that the request leaves out stay."""
        settings, origin = self._lane.settings, self.origin(arrival)
        sent = release = None
        if request.sent_at is not None:
            origin = sent = self.time(_SENT, request.sent_at, None, 0) or 0
        if request.release is not None or request.release_in is not None:
            release = self.time(_RELEASE, request.release, request.release_in, origin)
        if settings.clock == "stream" and current is None:
            origin = max(origin, release or 0)
        deadline = self.time(_DEADLINE, request.deadline, request.deadline_in, origin)
        relative = request.release is None and request.deadline is None and sent is None
        if current is not None:
            release = current.release if release is None else release
            deadline = current.deadline if deadline is None else deadline
            relative &= current.relative
        elif deadline is None:
            if (default := settings.default_deadline_in) is None:
                raise invalid("deadline", "is required: give deadline or deadline_in")
            deadline = max(origin, release or 0) + self._lane.timebase.span(default)
        return JobWindow(release, deadline, relative)

    def opens(self, request: Timed, arrival: Arrival, window: JobWindow) -> int:
        """The tick at which a job's window was meant to open, even if that has passed."""
        if window.release is not None:
            return window.release
        if request.sent_at is not None:
            return self.time(_SENT, request.sent_at, None, 0) or 0
        return self.origin(arrival)

    def cargo(self, request: Cargo) -> tuple[str, Options]:
        payload = payload_text(request.payload, self._lane.limits)
        if request.forward_to is None and request.model_fields_set.isdisjoint(_OPTIONS):
            return payload, NO_OPTIONS
        cost, named_costs = split_cost(request.cost)
        options = Options(
            forward_to=request.forward_to,
            encoding=request.encoding,
            retain=request.retain,
            qos=request.qos,
            group=request.group,
            cost=cost,
            named_costs=named_costs,
            reply_to=request.reply_to,
        )
        if options.forward_to is not None:
            self.require_forwardable(options)
            forwarded_bytes(payload, options.encoding)
        elif options.encoding or options.retain or not options.qos:
            name = "encoding" if options.encoding else "retain" if options.retain else "qos"
            raise invalid(name, "applies only with forward_to")
        self._backlog.require_all_costs(options)
        self._backlog.require_affordable(options)
        return payload, options

    def require_forwardable(self, options: Options) -> None:
        settings = self._lane.settings
        allowed = ("#",) if options.plain else settings.forward_allow
        try:
            self._lane.engine.topics.check_forward(
                options.forward_to or "", allowed, spaces=options.plain or settings.forward_spaces
            )
        except ValueError as error:
            raise invalid("forward_to", error) from None
        if options.retain and not (options.plain or settings.forward_retain):
            raise invalid("retain", "needs the lane's forward_retain setting")
        if not (options.qos or options.plain or settings.forward_qos0):
            raise invalid("qos", "0 needs the lane's forward_qos0 setting")

    def _require_near(self, field: str, ahead: int) -> None:
        limit_ns = self._lane.limits.max_ahead_ns
        if self._lane.timebase.wall and ahead > limit_ns:
            raise too_large(f"{field}: lies too far ahead", "max_ahead", format_duration(limit_ns))
