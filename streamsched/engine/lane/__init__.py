"""A live lane. The rest of the service sees `Lane` and its `LaneView`, and none of its parts."""

from streamsched.engine.lane.admission import PlainMessage
from streamsched.engine.lane.context import Arrival, Fields, earliest, in_steps
from streamsched.engine.lane.lane import INTAKE, Lane
from streamsched.engine.lane.recovery import LaneConflict, discard
from streamsched.engine.lane.view import LaneView

__all__ = [
    "INTAKE",
    "Arrival",
    "Fields",
    "Lane",
    "LaneConflict",
    "LaneView",
    "PlainMessage",
    "discard",
    "earliest",
    "in_steps",
]
