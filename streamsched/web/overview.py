"""A summary of the node and of each lane, for the dashboard's banner and list of lanes."""

import time

from pydantic_core import to_json

from streamsched.node.condition import Condition, condition
from streamsched.node.state import NodeState
from streamsched.protocol.words import brief
from streamsched.web.pace import Body, Pace

_NOTICES_SHOWN = 5


def why_not_ready(state: NodeState) -> str | None:
    if state.problem is not None:
        return brief(state.problem, 300)
    return None if state.connected else "the broker is away"


async def overview(state: NodeState, pace: Pace) -> Body:
    lanes, owners, node = state.lanes(), dict(state.owners), state.settings.node
    head = {
        "node": node,
        "cluster": bool(owners),
        "writes": state.settings.http_write,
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
