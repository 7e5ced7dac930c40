"""How a lane is doing, in a level and a few words."""

from typing import Literal, NamedTuple

from streamsched.engine.lanes.view import LaneView
from streamsched.engine.state.steps import Fields
from streamsched.protocol.times import SECOND_NS

_RECENT_NS = 60 * SECOND_NS
_LOSSES = {"missed": "Missed a deadline", "shed": "Shed a job", "failed": "A job failed"}


class Condition(NamedTuple):
    level: Literal["bad", "warn", "ok", "away"]
    words: str


def condition(lane: LaneView, now_ns: int) -> Condition:
    if misses := lane.unavoidable_misses:
        return Condition("bad", f"{misses:,} {'job' if misses == 1 else 'jobs'} will miss")
    for like in lane.recent_alarms:
        if now_ns - like.last_ns <= _RECENT_NS and like.last["type"] in _LOSSES:
            return Condition("bad", _LOSSES[like.last["type"]])
    if lane.stalled:
        return Condition("bad", "Stalled")
    if lane.lacks_workers:
        return Condition("bad", "No worker")
    if lane.paused:
        return Condition("warn", "Paused")
    if lane.pending and (pool := lane.pool()) and pool["estimate"] and pool["estimate"]["misses"]:
        return Condition("bad", "Misses expected")
    now = lane.slot_at(now_ns)
    if lane.calendar.next_open(now) > now:
        return Condition("ok", closed_by(lane.waiting_for()))
    return Condition("ok", "On schedule" if lane.pending else "Idle")


def closed_by(wait: Fields | None) -> str:
    """Why a lane that is not paused has no capacity now."""
    return "Held by a worker" if wait and wait["reason"] == "held" else "In a blackout"
