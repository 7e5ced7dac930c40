"""A live lane. The rest of the service sees `Lane` and its `LaneView`, and none of its parts."""

from streamsched.engine.lane.context import Fields, earliest
from streamsched.engine.lane.lane import Lane
from streamsched.engine.lane.recovery import LaneConflict, discard
from streamsched.engine.lane.view import LaneView

__all__ = ["Fields", "Lane", "LaneConflict", "LaneView", "discard", "earliest"]
