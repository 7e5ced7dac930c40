"""What a lane asks of its schedule. The slot scheduler and the rate scheduler both answer it."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol

from streamsched.core.calendar import Calendar
from streamsched.core.gates import Load
from streamsched.core.model import Witness
from streamsched.core.preference import Preference
from streamsched.core.queue import E


@dataclass(slots=True)
class Conflict(Generic[E]):
    """An arrival did not fit. It was still queued, unless it was refused or is among `shed`."""

    witness: Witness | None  # None if it was refused out of caution, without a proof
    refused: bool = False
    shed: tuple[E, ...] = ()
    misses: int = 1


@dataclass(frozen=True, slots=True)
class Loss:
    """Open slots that passed while jobs waited, and the misses that have become unavoidable."""

    slots: int
    misses: int = 0
    witness: Witness | None = None


class Wait(NamedTuple):
    reason: str
    until: int | None  # a slot, or None if the end is not known


class Schedule(Protocol[E]):
    """The pending jobs of one lane, the choice of which goes next, and the proofs of misses.

    Every call is brief. Work that can be long is an iterator, or is asked for piece by piece.
    """

    calendar: Calendar
    now: int  # the first slot that has not run
    # Whether every miss is proved as soon as it is unavoidable. If not, a later look may find more.
    proves_all: bool
    preference: Preference[E] | None

    def __len__(self) -> int: ...

    def __iter__(self) -> Iterator[E]: ...

    # Proofs

    @property
    def unavoidable_misses(self) -> int: ...

    @property
    def warned(self) -> int:
        """The coming misses that have been warned of, even those whose proof has been lost."""

    def take_as_warned(self, misses: int) -> None:
        """Carry over the warnings of the schedule that this one replaces, so that none repeats."""

    def overfull_window(self) -> Witness | None: ...

    def would_overload(self, entry: E) -> Conflict[E] | None:
        """Say what stands in an arrival's way, if anything, and change nothing."""

    def earliest_deadline(self, entry: E) -> int:
        """A deadline with which the job would fit."""

    @property
    def unsettled(self) -> bool:
        """Whether `settle` has work."""

    def settle(self) -> Loss | None:
        """Do a piece of the search for proofs, and give the misses that are not yet reported."""

    # Jobs come and go

    def admit(self, entry: E) -> Conflict[E] | None:
        """Apply the overload policy to an arrival."""

    def place(self, entry: E) -> Conflict[E] | None:
        """Queue a job whatever the policy says."""

    def replace(self, old: E, new: E) -> Conflict[E] | None:
        """Swap two jobs in one step. If `new` would be refused or shed, `old` stays as it was."""

    def remove_to_replace(self, old: E) -> bool:
        """Remove a job. True if that averts a miss, so that no successor can make things worse."""

    def remove(self, entry: E) -> None: ...

    # Time passes

    def next_event(self) -> int | None:
        """The first slot at whose start a job runs, is released or is missed."""

    def is_routine(self) -> bool:
        """Whether `run` has a job for slot `now`, with nothing to release, expire or settle first.

        It may say no when in doubt.
        """

    def release_some(self) -> bool:
        """Release a few of the jobs that are due, and say whether more are left.

        Without this, the next `expire_one` or `run` releases them all in one piece.
        """

    def expire_one(self, reached: int) -> E | None:
        """Take out a job whose deadline is `reached` or earlier. A `late` lane queues it again."""

    def run(
        self, to: int, room: int | None = None, unready: Callable[[E], bool] | None = None
    ) -> Iterator[E | None]:
        """Run slot `now`, or else skip the idle slots up to `to`. Call `expire_one` first.

        It yields at most `room` jobs, and None wherever the caller may pause. An `unready` job
        may be passed over if that causes no further miss. The caller must exhaust the iterator,
        and must not change the schedule meanwhile.
        """

    def lose(self, to: int) -> Loss:
        """Let the slots before `to` pass with nothing run."""

    # What became of a job after its slot. Only limits and groups depend on this.

    def charge(self, slot: int, load: Load, jobs: int = 1) -> None:
        """Count dispatches from before this schedule was made, roughly the oldest first."""

    def correct(self, stated: Load, real: Load, slot: int) -> Iterator[None]:
        """Count the real cost of a job that is counted in this slot, or a little before it."""

    def forget_charges(self) -> Iterator[None]:
        """Forget the dispatches that count from a known slot, to `charge` them afresh."""

    def hold(self, group: str, until: int) -> bool:
        """Keep a group back until a slot, at a cost that does not depend on its size.

        Returns False if this schedule can only do that by queueing each job again.
        """

    def look_at_group(self, group: str) -> None:
        """Note that a group has joined or left the `offline` groups."""

    def occupy(self, entry: E, *, counts_from_answer: bool = False) -> None:
        """Note that a job from before this schedule was made still awaits its answer."""

    def answered(self, entry: E, slot: int) -> None:
        """A job that counts from its answer has been answered or taken back by this slot."""

    def delay(self, entry: E, slot: int) -> None:
        """Note that a job of the latest run really left in this later slot."""

    def refund(self, entry: E) -> None:
        """Note that a job of the latest run never left. This does not queue it again."""

    def finish(self, entry: E) -> None:
        """Note that a dispatched job has ended, so that its group may go on."""

    # Questions that change nothing

    def next_deadline(self) -> int | None:
        """The deadline of the most urgent released job."""

    @property
    def ranked_jobs(self) -> int:
        """How many jobs `deadline_at_rank` knows. A slot scheduler must be made with `ranked`."""

    def deadline_at_rank(self, rank: int) -> int:
        """The deadline of the pending job that has `rank` others before it, late ones aside."""

    def could_run(self, slot: int) -> bool:
        """Whether a released job could go in this slot, which is `now` or later."""

    def waiting_for(self, present: int = 0, entry: E | None = None) -> Wait | None:
        """What holds back `entry`, or else the most urgent job. None if it only waits for a slot.

        An idle lane lets `now` fall behind, so `present` is the slot that real time has reached.
        """

    def upcoming(self, until: int, most: int) -> Iterable[E]:
        """A cheap guess at the jobs that will run before slot `until`."""

    def by_deadline(self) -> Iterator[E | None]:
        """The released jobs that are not late, in order. None marks a skipped entry."""

    def by_release(self) -> Iterator[E | None]:
        """The jobs that are not yet released, in order. None marks a skipped entry."""

    def dismantle(self) -> Iterator[None]:
        """Free the memory of a schedule that is no longer used, a little at a time."""
