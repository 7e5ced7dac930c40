"""How much time a lane with `prefer` keeps in hand, beyond what its proofs ask for.

Proofs assume that workers answer at once, and that a window lasts no longer than its limit says.
A lane that put off urgent jobs to the last slot that they allow would therefore miss.
"""

from streamsched.core.preference import Caution
from streamsched.engine.gates.lane_gates import LaneGates
from streamsched.engine.state.context import LaneContext
from streamsched.protocol.times import MILLISECOND_NS

# On a wall lane, each window is longer than planned by about a round trip to the broker.
_ROUND_TRIP_NS = 3 * MILLISECOND_NS
_PAUSE_NS = 50 * MILLISECOND_NS
# Run times vary, so their mean is taken to be this much longer.
_RUN_TIME_FACTOR = 1.25


def caution_of(lane: LaneContext, gates: LaneGates) -> Caution:
    settings, timebase, rates = lane.settings, lane.timebase, gates.meter.rates
    run_times = gates.pool.run_times
    run_time = _RUN_TIME_FACTOR * run_times.mean if run_times else 0
    places = [settings.max_unacked, gates.pool.capacity if settings.pool else None]
    capacity = min(filter(None, places), default=0)
    lost = run_time if capacity else 0
    delay = run_time if settings.count_from == "answer" else 0
    if timebase.wall and (rates or capacity):
        lost, delay = lost + _PAUSE_NS, delay + _ROUND_TRIP_NS
    return Caution(
        run_time / capacity / timebase.slot_ticks if capacity else 0,
        int(lost + delay) // timebase.slot_ticks,
        delay / (delay + rates.narrowest) if rates else 0,
    )
