"""An earliest-deadline-first scheduler. These names are the library; see docs/library.md."""

from streamsched.core.batch import MachineNeed, Solution, fewest_machines, solve
from streamsched.core.lane import Lane
from streamsched.core.model import (
    Dispatch,
    Event,
    Job,
    Missed,
    Overload,
    RateWitness,
    Rejected,
    Shed,
    Witness,
)
from streamsched.errors import StreamschedError

__all__ = [
    "Dispatch",
    "Event",
    "Job",
    "Lane",
    "MachineNeed",
    "Missed",
    "Overload",
    "RateWitness",
    "Rejected",
    "Shed",
    "Solution",
    "StreamschedError",
    "Witness",
    "fewest_machines",
    "solve",
]
