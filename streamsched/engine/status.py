"""A lane's state in brief, as its `status` topic gives it."""

from streamsched.engine.desk import Desk
from streamsched.engine.voice import Fields
from streamsched.protocol.messages import Counts

_COUNTS = tuple(Counts.model_fields)


def status_fields(desk: Desk, node: str) -> Fields:
    lane = desk.lane
    scheduler, timebase = lane.scheduler, lane.timebase
    # An idle wall lane is not woken just to move its clock.
    now = max(lane.now, timebase.up(lane.now_ticks))
    scheduler.queue.release(lane.now)
    witness, deadline = scheduler.overfull_window(), scheduler.queue.next_deadline()
    dispatched = len(lane.jobs.live) - len(scheduler.queue)
    return {
        "node": node,
        "clock": lane.settings.clock,
        "now": now,
        "slot_ns": timebase.slot_ticks if timebase.wall else None,
        "machines": scheduler.calendar.machines,
        "on_miss": lane.settings.on_miss,
        "overload": lane.settings.overload,
        "paused": lane.paused,
        "pending": len(scheduler.queue),
        "awaiting_ack": 0 if lane.settings.ack_timeout is None else dispatched,
        "recurring": len(desk.recurring.running()),
        "unavoidable_misses": scheduler.unavoidable_misses,
        "witness": witness and lane.describe(witness),
        "slack": None if deadline is None else max(0, deadline - now),
        "counts": {name: lane.counts[name] for name in _COUNTS},
    }
