"""A summary of the node and of each lane, for the dashboard's banner and list of lanes."""

import time
from typing import Literal, NamedTuple

from pydantic_core import to_json

from streamsched.engine.lanes.view import LaneView
from streamsched.engine.state.steps import Fields
from streamsched.node.state import NodeState
from streamsched.protocol.times import SECOND_NS
from streamsched.protocol.words import brief
from streamsched.web.pace import Body, Pace

_RECENT_NS = 60 * SECOND_NS
_NOTICES_SHOWN = 5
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


def why_not_ready(state: NodeState) -> str | None:
    if state.problem is not None:
        return brief(state.problem, 300)
    return None if state.connected else "the broker is away"


async def overview(state: NodeState, pace: Pace) -> Body:
    lanes, owners, node = state.lanes(), dict(state.owners), state.settings.node
    head = {
        "node": node,
        "cluster": bool(owners),
        "trouble": why_not_ready(state),
        "notices": [brief(each, 300) for each in state.notices[:_NOTICES_SHOWN]],
        "utc_offset_s": time.localtime().tm_gmtoff,
    }
    body, comma = Body(to_json(head)[:-1] + b',"lanes":['), b""
    names = {**(state.settings.named_lanes() if owners else {}), **owners, **lanes}
    for name in names:
        await pace.step()
        owner, pending = owners.get(name), None
        if lane := lanes.get(name):
            owner, pending = node, (view := lane.view()).pending
            summary = condition(view, time.time_ns())
        elif owner:
            summary = Condition("away", "Starting" if owner == node else "On another node")
        else:
            summary = Condition("bad", "No owner")
        body.add(comma + to_json((name, *summary, pending, owner)))
        comma = b","
    body.add(b"]}")
    return body
