"""Moves a lane through time: by the wall clock, or by being told to."""

from collections.abc import Iterator

from streamsched.engine.lane import LiveLane
from streamsched.engine.recurring import Recurring
from streamsched.engine.ticket import Window
from streamsched.protocol.timebase import Timebase
from streamsched.protocol.times import SECOND_NS

# A tick does this much upkeep at most, so that one lane's mass expiry cannot hold up another.
_CHORES_A_TICK = 64
_DOWNTIME_NS = SECOND_NS


def advance(lane: LiveLane, recurring: Recurring, to: int) -> Iterator[None]:
    """Run a stream or manual lane's slots before `to`, yielding after each piece of work."""
    while True:
        while recurring.refill_one() or lane.time_out_one(lane.now) or lane.expire_one(lane.now):
            yield
        if lane.now >= to:
            return
        stop = earliest(to, lane.next_timeout(), recurring.next_refill)
        assert stop is not None
        if lane.controls.paused:
            lane.lose(stop)
        else:
            lane.step(stop)
        yield


def tick(lane: LiveLane, recurring: Recurring) -> bool:
    """Bring a wall lane up to the present. True if anything worth recording happened."""
    context, slot_ns = lane.context, lane.timebase.slot_ticks
    slot, into_ns = divmod(context.now_ns, slot_ns)
    changed = False
    if slot > lane.now:
        if (slot - lane.now) * slot_ns >= _DOWNTIME_NS and _was_due(lane, recurring, slot):
            recurring.skip_downtime(slot)
            changed = True
        changed |= lane.lose(slot)
    if lane.settings.blackouts and context.now_ns >= lane.replan_ns:
        lane.replan("configured")
    chores = 0
    while chores < _CHORES_A_TICK and (lane.time_out_one(slot) or lane.expire_one(slot)):
        chores += 1
    caught_up = chores < _CHORES_A_TICK
    while chores < _CHORES_A_TICK and recurring.refill_one():
        chores += 1
    if lane.now == slot:
        usable = 2 * into_ns <= slot_ns and context.dispatching and not lane.controls.paused
        if not (usable and context.outbox.flowing(lane.name, context.now_ns)):
            changed |= lane.lose(slot + 1)
        elif caught_up:
            # A refill may have made an instance that has already expired.
            while lane.expire_one(slot):
                chores += 1
            changed |= lane.step(slot + 1)
    return changed or chores > 0


def next_tick_ns(lane: LiveLane, recurring: Recurring) -> int | None:
    refill = recurring.next_refill
    # `now` is already past a slot while that slot lasts, hence the slot before.
    refill = None if refill is None else refill - 1
    slot = earliest(lane.scheduler.next_event(), lane.next_timeout(), refill)
    return None if slot is None else slot * lane.timebase.slot_ticks


def set_back(lane: LiveLane, recurring: Recurring, from_ns: int) -> None:
    """Follow a wall clock that stepped back, so that the lane does not wait for it to catch up."""
    slot_ns = lane.timebase.slot_ticks
    was = max(lane.now, from_ns // slot_ns + 1)
    # Skipping a slot keeps the next dispatch a whole slot away from the last.
    now = lane.context.now_ns // slot_ns + 2
    if now >= was:
        return
    shift_ns = (was - now) * slot_ns
    for ticket in lane.jobs.live.values():
        release, deadline, relative = ticket.window
        if ticket.release <= was:
            release = None
        if relative:
            release, deadline = release and release - shift_ns, deadline - shift_ns
        ticket.set_window(Window(release, deadline, relative), lane.timebase, now)
        lane.jobs.save(ticket)
    controls = lane.controls
    if controls.until is not None:
        if controls.until <= from_ns:
            controls.until = None
        elif controls.relative:
            controls.until -= shift_ns
    for ticket in list(lane.awaiting.values()):
        lane.await_answer(ticket)
    for series in recurring.running():
        series.start_at(series.next_release - shift_ns)
        recurring.save(series)
    lane.replan("clock_step", now)


def rescale(lane: LiveLane, recurring: Recurring, slot_ns: int, at_ns: int) -> None:
    """Round every job's own times to a new slot length, which starts after `at_ns`."""
    lane.voice.timebase = timebase = Timebase(True, slot_ns)
    lane.voice.recent_dispatches.clear()
    now = at_ns // slot_ns + 1
    for ticket in lane.jobs.live.values():
        ticket.set_window(ticket.window, timebase, now)
        lane.jobs.save(ticket)
    for series in recurring.running():
        recurring.save(series)
    lane.replan("configured", now)


def earliest(*slots: int | None) -> int | None:
    first = None
    for slot in slots:
        if slot is not None and (first is None or slot < first):
            first = slot
    return first


def _was_due(lane: LiveLane, recurring: Recurring, slot: int) -> bool:
    """Whether a lane with recurring jobs was held up for long, rather than idle."""
    due_ns = next_tick_ns(lane, recurring) if recurring.series else None
    return due_ns is not None and slot * lane.timebase.slot_ticks - due_ns >= _DOWNTIME_NS
