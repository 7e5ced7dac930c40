"""Answers the requests for one lane."""

from collections.abc import Callable, Generator
from typing import Any

from streamsched import log
from streamsched.engine import clock
from streamsched.engine.lane import LiveLane
from streamsched.engine.reading import read_cargo, read_time, read_window
from streamsched.engine.recurring import Recurring
from streamsched.engine.ticket import Stage, Ticket
from streamsched.engine.voice import Fields
from streamsched.protocol import requests
from streamsched.protocol.parsing import (
    Refusal,
    forwarded_bytes,
    invalid,
    payload_text,
    too_large,
)
from streamsched.settings.lanes import slot_length

# Work that may be long yields between its pieces, and returns its result.
Steps = Generator[None, None, Fields]

_STATES = {
    Stage.PENDING: "pending",
    Stage.UNCONFIRMED: "dispatched",
    Stage.AWAITING_ACK: "awaiting_ack",
}
_DETAIL_LENGTH = 200


class Desk:
    def __init__(self, lane: LiveLane, new_id: Callable[[], str]) -> None:
        self.lane = lane
        self.recurring = Recurring(lane)
        self._new_id = new_id
        self._handlers: dict[type, Callable[[Any, int], Fields]] = {
            requests.Check: self._check,
            requests.Amend: self._amend,
            requests.Cancel: self._cancel,
            requests.Lookup: self._lookup,
            requests.Recur: self._recur,
            requests.Ack: self._ack,
            requests.Pause: self._pause,
            requests.Resume: self._resume,
            requests.Configure: self._configure,
        }

    def answer(self, request: requests.Request, arrived_ns: int) -> Steps:
        if type(request) is requests.Submit:
            result = yield from self._submit(request, arrived_ns)
        elif type(request) is requests.Advance:
            result = yield from self._advance(request)
        else:
            result = self._handlers[type(request)](request, arrived_ns)
        return result

    def _submit(self, request: requests.Submit, arrived_ns: int) -> Steps:
        lane = self.lane
        job_id = request.id or self._new_id()
        if state := self._state(job_id):
            return {"status": "duplicate", **state}
        window = read_window(lane, request, arrived_ns)
        payload, extras = read_cargo(lane, request)
        if lane.settings.clock == "stream" and window.release and window.release > lane.now:
            self._require_bounded("release", window.release)
            yield from clock.advance(lane, self.recurring, window.release)
        holder = None
        if request.key is not None:
            extras, holder = {**extras, "key": request.key}, lane.jobs.by_key.get(request.key)
        if replaced := holder if holder and holder.stage is Stage.PENDING else None:
            extras["replaced"] = replaced.id
        ticket = lane.new_ticket(job_id, request.priority, payload, extras)
        ticket.set_window(window, lane.timebase, lane.now)
        lane.admit(ticket, "arrival", replaced)
        result = {"status": "accepted", **lane.voice.window(ticket)}
        if replaced:
            result["replaced"] = replaced.id
        elif holder and job_id in lane.jobs.live:
            lane.supersede(holder)
        elif holder:
            lane.jobs.by_key[holder.extras["key"]] = holder  # the arrival was shed
        lane.counts["accepted"] += 1
        return result

    def _advance(self, request: requests.Advance) -> Steps:
        if self.lane.timebase.wall:
            raise invalid("op", "advance is for stream and manual lanes; this one is a wall lane")
        to = read_time(self.lane, ("to", "to"), request.to, None, 0)
        if to is None:
            raise invalid("to", "must be a slot number")
        self._require_bounded("to", to)
        yield from clock.advance(self.lane, self.recurring, to)
        return {"status": "ok", "now": self.lane.now}

    def _check(self, request: requests.Check, arrived_ns: int) -> Fields:
        lane, scheduler = self.lane, self.lane.scheduler
        ticket = Ticket("", lane.arrivals + 1, request.priority, *read_cargo(lane, request))
        ticket.set_window(read_window(lane, request, arrived_ns), lane.timebase, lane.now)
        result = {"status": "ok", **lane.voice.window(ticket), "fits": True}
        del result["id"]
        holder = lane.jobs.by_key.get(request.key or "")
        replaced = holder if holder and holder.stage is Stage.PENDING else None
        if not (replaced and scheduler.remove_to_replace(replaced)) and (
            conflict := scheduler.would_overload(ticket)
        ):
            result.update(fits=False, **lane.infeasible(ticket, conflict.witness).fields)
        if replaced:
            scheduler.place(replaced)
        return result

    def _amend(self, request: requests.Amend, arrived_ns: int) -> Fields:
        lane = self.lane
        old = lane.jobs.live.get(request.id)
        if old is None or old.stage is not Stage.PENDING:
            raise self._not_pending(request.id)
        window = read_window(lane, request, arrived_ns, old.window)
        new = Ticket.from_row(old.id, old.row(), lane.timebase)
        if window != old.window:
            new.set_window(window, lane.timebase, lane.now)
            new.late &= new.deadline <= lane.now
        if request.priority is not None:
            new.priority = request.priority
        if "payload" in request.model_fields_set:
            new.payload = payload_text(request.payload, lane.context.limits)
            if "forward_to" in new.extras:
                forwarded_bytes(new.payload, new.extras.get("encoding"))
        lane.admit(new, "amend", old)
        return {"status": "ok", **lane.voice.window(new)}

    def _cancel(self, request: requests.Cancel, _: int) -> Fields:
        lane = self.lane
        if series := self.recurring.active(request.id):
            self.recurring.cancel(series)
        elif (ticket := lane.jobs.live.get(request.id)) and (
            ticket.stage is Stage.PENDING or lane.settings.ack_timeout is not None
        ):
            lane.withdraw(ticket, "cancelled")
        else:
            raise self._not_pending(request.id)
        return {"status": "ok", "state": "cancelled"}

    def _lookup(self, request: requests.Lookup | requests.Ack, _: int) -> Fields:
        if state := self._state(request.id):
            return {"status": "ok", **state}
        raise self._not_pending(request.id)

    def _recur(self, request: requests.Recur, _: int) -> Fields:
        series, current = self.recurring.read(request), self.recurring.active(request.id)
        if series == current:
            return {"status": "duplicate", "state": "recurring"}
        if request.id in self.lane.jobs.live:
            raise invalid("id", "belongs to a job that does not recur")
        if any(request.id == each.id for each in self.lane.settings.recurring):
            raise invalid("id", "belongs to a recurring job in the config file; change it there")
        self.recurring.declare(series)
        return {"status": "ok", **(self._state(series.id) or {})}

    def _ack(self, request: requests.Ack, arrived_ns: int) -> Fields:
        lane = self.lane
        ticket = lane.jobs.live.get(request.id)
        if ticket and ticket.attempt and lane.settings.ack_timeout is not None:
            if request.status == "done":
                lane.withdraw(ticket, "done")
            elif ticket.stage is not Stage.PENDING and request.attempt in (None, ticket.attempt):
                detail = f" ({request.detail[:_DETAIL_LENGTH]})" if request.detail else ""
                lane.retry(ticket, f"the worker failed{detail}")
        return self._lookup(request, arrived_ns)

    def _pause(self, request: requests.Pause, arrived_ns: int) -> Fields:
        lane = self.lane
        origin = arrived_ns if lane.timebase.wall else lane.now
        until = read_time(lane, ("until", "resume_in"), request.until, request.resume_in, origin)
        if until is not None and until <= lane.now_ticks:
            raise invalid("until", "the end of a pause must lie in the future")
        self._set_pause(until is None, until, relative=request.until is None)
        log.info("lane.paused", lane=lane.name)
        return {"status": "ok"}

    def _resume(self, _request: requests.Resume, _: int) -> Fields:
        self._set_pause(False, None, relative=False)
        log.info("lane.resumed", lane=self.lane.name)
        return {"status": "ok"}

    def _set_pause(self, indefinite: bool, until: int | None, *, relative: bool) -> None:
        controls = self.lane.controls
        was_closed = self.lane.paused and not controls.paused
        controls.paused, controls.until, controls.relative = indefinite, until, relative
        if until or was_closed:
            self.lane.replan("paused")

    def _configure(self, request: requests.Configure, _: int) -> Fields:
        lane = self.lane
        if request.machines is None and request.slot is None:
            raise invalid("op", "configure needs machines, slot or both")
        wanted = {"machines": request.machines, "slot_ns": self._read_slot(request.slot)}
        changed = {name: new for name, new in wanted.items() if new and new != lane.setting(name)}
        for name, value in changed.items():
            lane.controls.overrides[name] = value, getattr(lane.settings, name)
        if "slot_ns" in changed:
            clock.rescale(lane, self.recurring, changed["slot_ns"], lane.context.now_ns)
        elif changed:
            lane.replan("configured")
        log.info("lane.configured", lane=lane.name, **changed)
        return {"status": "ok", "now": lane.now}

    def _read_slot(self, value: object) -> int | None:
        if value is None:
            return None
        if not self.lane.timebase.wall:
            raise invalid("slot", "only a wall lane has a slot length")
        try:
            slot_ns = slot_length(value)
        except ValueError as error:
            raise invalid("slot", error) from None
        if any(not series.suits(slot_ns) for series in self.recurring.series.values()):
            raise invalid("slot", "is longer than the period or deadline of a recurring job")
        return slot_ns

    def _state(self, job_id: str) -> Fields | None:
        lane = self.lane
        if ticket := lane.jobs.live.get(job_id):
            state = lane.voice.window(ticket)
            state.update(state=_STATES[ticket.stage], attempt=ticket.attempt)
            replaced = ticket.extras.get("replaced")
        elif self.recurring.active(job_id):
            return {"state": "recurring"}
        elif ended := lane.jobs.ended(job_id):
            state = {"state": ended.state, "slot": ended.slot, "attempt": ended.attempt}
            replaced = ended.replaced
        else:
            return None
        return state if replaced is None else {**state, "replaced": replaced}

    def _not_pending(self, job_id: str) -> Refusal:
        if state := self._state(job_id):
            detail = f"no pending job has this id; its state is {state['state']}"
            return Refusal("unknown_job", detail, state=state["state"])
        return Refusal("unknown_job", "no job with this id is pending or remembered")

    def _require_bounded(self, field: str, to: int) -> None:
        limit = self.lane.context.limits.max_pending
        if self.recurring.series and self.recurring.instances_before(to) > limit:
            what = f"{field}: lies too many instances of recurring jobs ahead"
            raise too_large(what, "max_pending", limit)
