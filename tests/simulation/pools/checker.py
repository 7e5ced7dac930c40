"""Holds the record of a run with pools to the promises."""

from collections import Counter

from tests.simulation.checker import validate
from tests.simulation.evidence import Heard
from tests.simulation.pools import endings, limits, workers
from tests.simulation.pools.evidence import PoolLane
from tests.simulation.record import Violation


def check(record):
    """Raise a Violation, or return how often each kind of thing was seen."""
    tally = Counter()
    for lane in lanes_of(record):
        for rule in (*workers.RULES, *limits.RULES, *endings.RULES):
            tally += rule(lane) or Counter()
        tally.update(f"pool {each['type']}" for each in lane.heard)
        tally.update(f"pool job {each['state']}" for each in lane.of("result"))
        tally.update(f"pool job failed by {each['reason']}" for each in lane.of("failed"))
        for worker in lane.plan.workers.values():
            tally.update(f"worker {each.kind}" for each in worker.troubles)
    return tally


def lanes_of(record):
    heard = _read(record)
    return [PoolLane(plan, record, heard) for plan in record.lanes.values()]


def _read(record):
    heard, bodies = [], {}
    for outbound in record.outbound:
        message = Heard(outbound)
        # All the workers of a lane share one count, and so do all its results.
        place = *outbound.topic.split("/")[1:3], message["seq"]
        if place not in bodies:
            bodies[place] = outbound.body
            validate(outbound)
            heard.append(message)
        elif bodies[place] != outbound.body:
            raise Violation(f"a seq is used twice\n  {bodies[place]}\n  {outbound.body}")
    return heard
