"""The texts that several of the dashboard's views put beside a job."""

from collections.abc import Mapping
from typing import Any

from streamsched.protocol.timebase import Timebase
from streamsched.protocol.words import brief

_LONGEST_COST = 200


def name_of(job: Mapping[str, Any]) -> str:
    """The sender of a plain message never learns the job's id, but does know the topic."""
    return str(job.get("topic") or job["id"])


def cost_text(cost: int | Mapping[str, int] | None) -> str | None:
    if isinstance(cost, Mapping):
        return brief(
            ", ".join(f"{name} {amount:,}" for name, amount in cost.items()), _LONGEST_COST
        )
    return None if cost is None else f"{cost:,}"


def time_text(timebase: Timebase, slot: int) -> str | None:
    return timebase.text(slot) if timebase.wall else None
