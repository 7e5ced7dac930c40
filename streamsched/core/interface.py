"""What a lane asks of its scheduler, of whichever kind."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Generic, Protocol

from streamsched.core.calendar import Calendar
from streamsched.core.model import Witness
from streamsched.core.queue import E


@dataclass(slots=True)
class Conflict(Generic[E]):
    """An arrival that did not fit. It was still queued, unless it was refused or is `shed`."""

    witness: Witness | None  # None only for a refusal out of caution, with no proof
    refused: bool = False
    shed: tuple[E, ...] = ()
    misses: int = 1


@dataclass(frozen=True, slots=True)
class Loss:
    """Open slots that passed while jobs waited, and the misses that have become unavoidable."""

    slots: int
    misses: int = 0
    witness: Witness | None = None


class Schedule(Protocol[E]):
    """Each call is brief. Work that can be long is an iterator, or is asked for piece by piece."""

    calendar: Calendar
    now: int

    def __len__(self) -> int: ...

    def __iter__(self) -> Iterator[E]: ...

    @property
    def unavoidable_misses(self) -> int: ...

    def overfull_window(self) -> Witness | None: ...

    def would_overload(self, entry: E) -> Conflict[E] | None:
        """What stands in an arrival's way, if anything. Changes nothing."""

    def earliest_deadline(self, entry: E) -> int:
        """A deadline with which the job would fit."""

    def admit(self, entry: E) -> Conflict[E] | None:
        """Apply the overload policy to an arrival."""

    def place(self, entry: E) -> Conflict[E] | None:
        """Queue a job whatever the policy."""

    def replace(self, old: E, new: E) -> Conflict[E] | None:
        """Swap two jobs in one step. If `new` would be refused or shed, `old` stays as it was."""

    def remove_to_replace(self, old: E) -> bool:
        """Remove a job. True if that averts a miss, so that no successor can make things worse."""

    def remove(self, entry: E) -> None: ...

    def next_event(self) -> int | None:
        """The first slot at whose start a job runs, is released or is missed."""

    def is_routine(self) -> bool:
        """Whether `run` has a job for slot `now`, with nothing to release, expire or settle first.

        It may say no when in doubt.
        """

    def next_deadline(self) -> int | None:
        """That of the most urgent released job."""

    def release_some(self) -> bool:
        """Release a few of the jobs that are due, and say whether more are left.

        Without this, the next `expire_one` or `run` releases them all in one piece.
        """

    def expire_one(self, reached: int) -> E | None:
        """Take out a job whose deadline is `reached` or earlier; a `late` lane queues it again."""

    def run(
        self, to: int, room: int | None = None, unready: Callable[[E], bool] | None = None
    ) -> Iterator[E | None]:
        """Run slot `now`, or else skip the idle slots up to `to`. Expire jobs first.

        Yields at most `room` jobs, and None as a chance to rest. An `unready` job may be passed
        over where that makes no further miss. Exhaust this, and change nothing meanwhile.
        """

    def lose(self, to: int) -> Loss:
        """Let the slots before `to` pass with nothing run."""

    @property
    def unsettled(self) -> bool:
        """Whether `settle` has work."""

    def settle(self) -> Loss | None:
        """Do a piece of put-off work, and give the misses that no call has reported yet."""

    def upcoming(self, until: int, most: int) -> Iterable[E]:
        """A cheap guess at the jobs that will run before slot `until`."""

    def by_deadline(self) -> Iterator[E | None]:
        """Released jobs that are not late, in order. None stands for a removed one passed over."""

    def by_release(self) -> Iterator[E | None]:
        """Likewise, the jobs not yet released."""

    def dismantle(self) -> Iterator[None]:
        """Free the memory of a scheduler that is no longer used, a little at a time."""
