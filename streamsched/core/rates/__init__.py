"""The scheduler for lanes with sliding-window limits or ordered groups."""

from streamsched.core.rates.scheduler import RateScheduler

__all__ = ["RateScheduler"]
