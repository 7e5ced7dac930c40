"""Changes the settings of a running lane, for `configure` or a changed config file."""

from streamsched.engine.parts import Parts
from streamsched.engine.state import overrides
from streamsched.engine.state.messages import Arrival
from streamsched.engine.state.steps import JOBS_A_STEP, Fields, ResultSteps, Steps
from streamsched.protocol import requests
from streamsched.protocol.parsing import Refusal, invalid
from streamsched.settings.lanes import LIVE_SETTINGS, LaneSettings, slot_length
from streamsched.settings.pacing import PacingSettings

_PACING = tuple(PacingSettings.model_fields)


def configure(parts: Parts, request: requests.Configure, _: Arrival) -> ResultSteps:
    lane, wanted = parts.lane, _read(parts, request)
    try:
        settings = lane.settings.changed(wanted)
    except ValueError as error:
        raise Refusal("invalid", str(error)) from None
    require_series_suit(parts, settings)
    changed = _changes(lane.settings, settings)
    for name, value in changed.items():
        lane.overrides[name] = [value, overrides.as_stored(getattr(lane.configured, name))]
    yield from _change_settings(parts, settings)
    lane.log("lane.configured", **{name: overrides.shown(new) for name, new in changed.items()})
    result = {"status": "ok", "now": parts.backlog.now}
    if wanted.keys() & {"rate", "machines", "slot_ns"} and (cause := settings.unreachable_rate()):
        advice = 'configure a shorter slot, such as "1ms", or more machines'
        result["detail"] = f"the slot binds: {cause}; {advice}"
    return result


def follow_file(parts: Parts, configured: LaneSettings) -> Steps:
    yield from _change_settings(parts, parts.lane.settings_under(configured))


def _change_settings(parts: Parts, settings: LaneSettings) -> Steps:
    lane, changed = parts.lane, _changes(parts.lane.settings, settings)
    if changed.keys() - {"machines", "slot_ns"}:
        yield from parts.driver.take_back("configured")
    lane.settings = settings
    if "slot_ns" in changed and lane.timebase.wall:
        parts.writer.forget_dispatches()
        yield from parts.driver.change_slot_length(settings.slot_ns, lane.engine.now_ns)
    elif changed:
        yield from parts.backlog.replan("configured", eased=True)
    if "cost_rate" in changed:
        yield from fail_unaffordable(parts)


def fail_unaffordable(parts: Parts) -> Steps:
    """End the pending jobs that a lowered `cost_rate` could never let through."""
    for number, job in enumerate(parts.jobs.in_order() if parts.gates.meter.rates.cost else (), 1):
        try:
            parts.backlog.require_affordable(job)
        except Refusal as refusal:
            parts.lifecycle.give_up(job, refusal)
        if not number % JOBS_A_STEP:
            yield


def require_series_suit(parts: Parts, settings: LaneSettings) -> None:
    """A series in the config file that cost too much would stop the next start."""
    wall = parts.lane.timebase.wall
    rates = settings.rates(1 if wall else None)
    new_slot = wall and settings.slot_ns != parts.lane.settings.slot_ns
    for series in parts.recurring.series.values():
        if new_slot and not series.suits(settings.slot_ns):
            raise invalid("slot", "is longer than the period or deadline of a recurring job")
        if series.configured and (limit := rates.too_small_for(series.options)):
            text = limit.name.removeprefix("cost_rate ")
            detail = f"{text} is less than the cost of the recurring job {series.id!r}"
            raise invalid("cost_rate", f"{detail} in the config file")


def _changes(old: LaneSettings, new: LaneSettings) -> Fields:
    return {
        name: overrides.as_stored(getattr(new, name))
        for name in LIVE_SETTINGS
        if overrides.differs(getattr(old, name), getattr(new, name))
    }


def _read(parts: Parts, request: requests.Configure) -> Fields:
    wanted: Fields = {"machines": request.machines, "slot_ns": _read_slot(parts, request.slot)}
    wanted |= {name: getattr(request, name) for name in _PACING}
    if not (wanted := {name: new for name, new in wanted.items() if new is not None}):
        raise invalid("op", f"configure needs machines, slot, {', '.join(_PACING)}, or several")
    if wanted.get("group_max_unacked") == 0:
        wanted["group_max_unacked"] = None
    return wanted


def _read_slot(parts: Parts, value: object) -> int | None:
    if value is None:
        return None
    if not parts.lane.timebase.wall:
        raise invalid("slot", "only a wall lane has a slot length")
    try:
        return slot_length(value)
    except ValueError as error:
        raise invalid("slot", error) from None
