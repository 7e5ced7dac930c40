"""The texts that several of the dashboard's views put beside a job."""

from collections.abc import Mapping

from streamsched.protocol.timebase import Timebase
from streamsched.protocol.words import brief


def cost_text(cost: int | Mapping[str, int] | None) -> str | None:
    if isinstance(cost, Mapping):
        return ", ".join(f"{brief(name)} {amount:,}" for name, amount in cost.items())
    return None if cost is None else f"{cost:,}"


def time_text(timebase: Timebase, slot: int) -> str | None:
    return timebase.text(slot) if timebase.wall else None
