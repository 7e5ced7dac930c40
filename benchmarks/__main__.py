"""Runs streamsched and BullMQ in turn on servers of its own, and prints medians and ratios."""

from benchmarks import capacity, neighbours, pools, punctuality, report

BENCHMARKS = {
    each.__name__: each
    for each in (
        punctuality.pacing,
        punctuality.idle,
        punctuality.alarms,
        punctuality.lanes,
        neighbours.slow_disk,
        neighbours.neighbours,
        neighbours.templates,
        capacity.throughput,
        capacity.growth,
        pools.answered,
        pools.call,
        pools.busy_workers,
        pools.idle_workers,
        pools.estimate,
    )
}

report.main("python -m benchmarks", __doc__, BENCHMARKS, ("BullMQ",), once=("growth",))
