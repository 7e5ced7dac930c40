"""Timings that only the running loop can take."""

from prometheus_client import Histogram

_BUCKETS_S = (0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1)


class Timings:
    def __init__(self) -> None:
        self.commit_seconds = Histogram(
            "streamsched_commit_seconds",
            "Time taken by each journal commit.",
            buckets=_BUCKETS_S,
            registry=None,
        )
        self.lateness_seconds = Histogram(
            "streamsched_dispatch_lateness_seconds",
            "Time from the start of a wall lane's slot until its dispatch was published.",
            buckets=_BUCKETS_S,
            registry=None,
        )
