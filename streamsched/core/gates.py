"""A gate is one reason for which a job may have to wait. A job goes when every gate lets it.

Times are in any whole unit. A schedule counts in slots, and a wall lane in nanoseconds.
"""

from collections.abc import Mapping
from typing import Generic, NamedTuple, Protocol, TypeVar

# This is later than any time in any unit, and more than any amount.
NEVER = 1 << 80

NamedCosts = Mapping[str, int]


class Load(Protocol):
    """What a limit needs to know about a job."""

    @property
    def cost(self) -> int:
        """With named costs, this is their sum."""

    @property
    def named_costs(self) -> NamedCosts | None: ...

    @property
    def group(self) -> str | None: ...


class BareLoad(NamedTuple):
    cost: int = 1
    group: str | None = None
    named_costs: NamedCosts | None = None


def split_cost(cost: int | NamedCosts) -> tuple[int, dict[str, int] | None]:
    """A cost as users give it, as a load's `cost` and `named_costs`."""
    return (cost, None) if isinstance(cost, int) else (sum(cost.values()), dict(cost))


def cost_in(job: Load, name: str | None) -> int:
    """One of a job's named costs, or their sum. A plain number stands for every name."""
    named = None if name is None else job.named_costs
    return job.cost if name is None or named is None else named.get(name, 0)


# No job asks less of a limit than this, so what holds it back holds back every job.
LEAST_LOAD = BareLoad(1, None, {})

L = TypeVar("L", bound=Load, contravariant=True)


class Gate(Generic[L]):
    """By default a gate is always open and counts nothing, so each kind overrides what it needs."""

    __slots__ = ()

    @property
    def name(self) -> str:
        """The reason that `waiting_for` shows while this gate holds a job back."""
        raise NotImplementedError

    def free_at(self, job: L, now: int) -> int:
        """The first time from `now` on at which the job may go.

        A time is a promise that the gate stays shut until then, so proofs may rely on it. NEVER
        means that the gate waits for an event, such as a worker's answer, which could come at once.
        """
        return now

    def room(self, start: int, end: int) -> int:
        """At most how many jobs could go from `start` to `end`, if no event frees the gate."""
        return NEVER

    def take(self, job: L, at: int) -> int:
        """Count a job that goes. The result is the job's claim, by which `settle` finds it."""
        return at

    def settle(self, job: L, claim: int, at: int | None) -> None:
        """Count a job from the time at which it really went. With None, it never went."""
