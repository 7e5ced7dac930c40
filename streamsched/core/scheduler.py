"""A slot lane's decisions: who is admitted, who runs in each slot, and who has missed."""

from collections.abc import Callable, Collection, Iterable, Iterator
from itertools import chain, islice, takewhile
from typing import cast

from streamsched.core.calendar import Calendar
from streamsched.core.foresight import Foresight
from streamsched.core.gates import Load
from streamsched.core.interface import Conflict, Loss, Schedule, Wait
from streamsched.core.model import OnMiss, OverloadPolicy, Witness
from streamsched.core.preference import Prefer, Preference
from streamsched.core.queue import E, EdfQueue, Entry

_RELEASED_A_PIECE = 128
_JOBS_CONSIDERED = 64
_JUMPS_TRIED = 4


class Scheduler(Schedule[E]):
    """A slot is spent when its job is chosen, so what becomes of the job later changes nothing."""

    proves_all = True

    def __init__(
        self,
        calendar: Calendar,
        *,
        now: int = 0,
        on_miss: OnMiss = "drop",
        overload: OverloadPolicy = "warn",
        margin: int = 0,
        foresee: bool = True,
        ranked: bool = False,
        prefer: Collection[Prefer] = (),
    ) -> None:
        self.calendar = calendar
        self.now = now
        self.preference: Preference[E] | None = Preference(prefer) if prefer else None
        self.queue: EdfQueue[E] = EdfQueue(ranked=ranked, preference=self.preference)
        self._on_miss = on_miss
        self._overload = overload
        # The first foresight proves misses. With a margin, a second one decides on arrivals.
        margins = sorted({0, margin}) if foresee else []
        self._foresights = [Foresight(calendar, now, spare) for spare in margins]
        self._unreported: Loss | None = None

    def __len__(self) -> int:
        return len(self.queue)

    def __iter__(self) -> Iterator[E]:
        return iter(self.queue)

    @property
    def unavoidable_misses(self) -> int:
        return self._foresights[0].matching.unseated

    @property
    def warned(self) -> int:
        return self.unavoidable_misses

    def take_as_warned(self, misses: int) -> None:
        """Nothing needs carrying over, because a new matching proves every miss again."""

    def overfull_window(self) -> Witness | None:
        doomed = self._foresights[0].matching.first_unseated()
        return None if doomed is None else self._witness(cast(Entry, doomed))

    def would_overload(self, entry: E) -> Conflict[E] | None:
        foresight = self._blocking_foresight(entry)
        return (
            None
            if foresight is None
            else Conflict(foresight.witness(entry, self.now, pending=False))
        )

    def earliest_deadline(self, entry: E) -> int:
        return max(foresight.earliest_deadline(entry.release) for foresight in self._foresights)

    def admit(self, entry: E) -> Conflict[E] | None:
        if self._overload == "warn" or (foresight := self._blocking_foresight(entry)) is None:
            return self.place(entry)
        witness = foresight.witness(entry, self.now, pending=False)
        if self._overload == "reject":
            return Conflict(witness, refused=True)
        victim = cast(E, foresight.victim(entry))
        if victim is not entry:
            self.remove(victim)
            self._add(entry)
        return Conflict(witness, shed=(victim,))

    def replace(self, old: E, new: E) -> Conflict[E] | None:
        if self.remove_to_replace(old) or new.late:
            self._add(new)
            return None
        conflict = self.admit(new)
        if conflict and (conflict.refused or new in conflict.shed):
            self._add(old)
            return Conflict(conflict.witness, refused=True)
        return conflict

    def remove_to_replace(self, old: E) -> bool:
        before = [foresight.matching.unseated for foresight in self._foresights]
        self.remove(old)
        return all(
            v.matching.unseated < was for v, was in zip(self._foresights, before, strict=True)
        )

    def place(self, entry: E) -> Conflict[E] | None:
        return None if self._add(entry) else Conflict(self._witness(entry))

    def remove(self, entry: E) -> None:
        self.queue.remove(entry)
        if not entry.late:
            for foresight in self._foresights:
                foresight.remove(entry)

    def next_event(self) -> int | None:
        queue = self.queue
        first = queue.next_release()
        if queue.has_released():
            opens, deadline = self.calendar.next_open(self.now), queue.next_deadline()
            soonest = opens if deadline is None else min(opens, deadline)
            first = soonest if first is None else min(first, soonest)
        return first

    def is_routine(self) -> bool:
        now = self.now
        return (
            self._unreported is None
            and self.queue.is_routine(now)
            and (self.calendar.always_open or self.calendar.next_open(now) == now)
        )

    def next_deadline(self) -> int | None:
        self.release_some()
        return self.queue.next_deadline()

    @property
    def ranked_jobs(self) -> int:
        return len(self.queue.deadlines or ())

    def deadline_at_rank(self, rank: int) -> int:
        assert self.queue.deadlines is not None
        return self.queue.deadlines[rank]

    def could_run(self, slot: int) -> bool:
        return self.queue.has_released() and self.calendar.next_open(slot) == slot

    def waiting_for(self, present: int = 0, entry: E | None = None) -> Wait | None:
        now = max(self.now, present)
        if entry is not None and entry.release > now:
            return Wait("release", entry.release)
        if self.next_deadline() is None and (event := self.next_event() or 0) > now:
            return Wait("release", event)
        opens = self.calendar.next_open(now)
        return Wait("blackout", opens) if opens > now else None

    def release_some(self) -> bool:
        return self.queue.release(self.now, _RELEASED_A_PIECE)

    def expire_one(self, reached: int) -> E | None:
        self.queue.release(self.now)
        deadline = self.queue.next_deadline()
        if deadline is None or deadline > reached:
            return None
        entry = cast(E, self.queue.pop())
        for foresight in self._foresights:
            foresight.remove(entry)
        if self._on_miss == "late":
            entry.late = True
            self.queue.push(entry, self.now)
        return entry

    def run(
        self, to: int, room: int | None = None, unready: Callable[[E], bool] | None = None
    ) -> Iterator[E]:
        queue, machines, preference = self.queue, self.calendar.machines, self.preference
        event = self.now if self.is_routine() else self.next_event()
        if event is None or event > self.now:
            self._move(to if event is None else min(event, to))
            return
        for _ in range(machines if room is None else min(machines, room)):
            may_jump = preference or unready or queue.has_aims()
            if not (may_jump and (entry := self._out_of_turn(unready))):
                if (entry := queue.pop()) is None:
                    break
                if unready and unready(entry):
                    unready = None  # the slot has to wait anyway
                if not entry.late:
                    for foresight in self._foresights:
                        foresight.run(entry)
            if preference:
                preference.went(entry)
            yield entry
        if room is None or room >= machines or not queue.has_released():
            self._move(self.now + 1)
        elif (loss := self.lose(self.now + 1)).misses:
            self._unreported = loss

    def charge(self, slot: int, load: Load, jobs: int = 1) -> None:
        pass

    def correct(self, stated: Load, real: Load, slot: int) -> Iterator[None]:
        return iter(())

    def forget_charges(self) -> Iterator[None]:
        return iter(())

    def hold(self, group: str, until: int) -> bool:
        return False  # The matching is exact only if it knows the release of every job.

    def look_at_group(self, group: str) -> None:
        pass

    def occupy(self, entry: E, *, counts_from_answer: bool = False) -> None:
        pass

    def answered(self, entry: E, slot: int) -> None:
        pass

    def delay(self, entry: E, slot: int) -> None:
        pass

    def refund(self, entry: E) -> None:
        pass

    def finish(self, entry: E) -> None:
        pass

    @property
    def unsettled(self) -> bool:
        return self._unreported is not None

    def settle(self) -> Loss | None:
        loss, self._unreported = self._unreported, None
        return loss

    def upcoming(self, until: int, most: int) -> Iterable[E]:
        queue, position = self.queue, self.calendar.position
        most = max(0, min(most, position(until) - position(self.now)))
        found = _first(chain(queue.by_deadline(), queue.by_lateness()), most)
        if queue.has_aims():
            found += _first(queue.by_aim(), most)
        if self.preference:
            found += self.preference.upcoming(most)
        if (release := queue.next_release()) is not None and release < until:
            soon = takewhile(lambda each: not each or each.release < until, queue.by_release())
            found += _first(soon, most)
        return found

    def by_deadline(self) -> Iterator[E | None]:
        return self.queue.by_deadline()

    def by_release(self) -> Iterator[E | None]:
        return self.queue.by_release()

    def dismantle(self) -> Iterator[None]:
        if self.preference:
            yield from self.preference.dismantle()
        yield from self.queue.dismantle()
        for foresight in self._foresights:
            yield from foresight.dismantle()

    def advance(self, to: int) -> Iterator[tuple[E, int, int | None]]:
        """Run every slot before `to`, yielding job, slot and machine, which is None for a miss."""
        while True:
            while missed := self.expire_one(self.now):
                yield missed, self.now, None
            if (slot := self.now) >= to:
                return
            for machine, entry in enumerate(self.run(to)):
                yield entry, slot, machine

    def lose(self, to: int) -> Loss:
        if to <= self.now:
            return Loss(0)
        if not self.queue.has_released():
            release = self.queue.next_release()
            self._move(to if release is None else max(self.now, min(release, to)))
        position = self.calendar.position(to)
        slots = (position - self.calendar.position(self.now)) // self.calendar.machines
        doomed, *_ = [foresight.matching.lose(position) for foresight in self._foresights]
        self.now = to
        if not doomed:
            return Loss(slots)
        last = cast(Entry, max(doomed, key=lambda claim: claim.hi))
        return Loss(slots, len(doomed), self._witness(last))

    def _add(self, entry: E) -> bool:
        """Queue a job, and return False if that makes one more miss unavoidable."""
        self.queue.push(entry, self.now)
        if entry.late or not self._foresights:
            return True
        for foresight in self._foresights[1:]:
            foresight.add(entry)
        return self._foresights[0].add(entry)

    def _out_of_turn(self, unready: Callable[[E], bool] | None) -> E | None:
        """Choose a job that is preferred to the most urgent, or has an earlier aim.

        Any job will do if the most urgent is unready.
        """
        queue, first = self.queue, self.queue.peek()
        if self.preference and (preferred := self._preferred(self.preference, first, unready)):
            return None if preferred is first else preferred
        if first is None:
            return None
        blocked = unready is not None and unready(first)
        rivals: Iterable[E] = ()
        if queue.has_aims():
            turn = _turn(first)
            aiming = filter(None, islice(queue.by_aim(), _JOBS_CONSIDERED))
            rivals = takewhile(lambda each: _turn(each) < turn, aiming)
        elif not blocked:
            return None
        if blocked:
            rivals = chain(rivals, filter(None, islice(queue.by_deadline(), _JOBS_CONSIDERED)))
        ready = (each for each in rivals if not (unready and unready(each)))
        # If some job must miss, keyed jobs take turns at missing. Other jobs keep their place.
        may_swap = blocked or first.aim is not None
        for rival in islice(ready, _JUMPS_TRIED):
            if self._jump(rival, may_swap=may_swap):
                return rival
        return None

    def _preferred(
        self, preference: Preference[E], first: E | None, unready: Callable[[E], bool] | None
    ) -> E | None:
        """The most preferred job that may go. It leaves the queue, unless it is the `first`."""
        for rival in preference.first(_JUMPS_TRIED):
            if (unready and unready(rival)) or (rival.late and first):
                continue
            if rival is first:
                return rival
            if rival.late:
                self.queue.remove(rival)
                return rival
            keep_up = preference.caution.workers_keep_up(self, rival.deadline)
            if keep_up and self._jump(rival, may_swap=False):
                return rival
        return None

    def _jump(self, entry: E, *, may_swap: bool) -> bool:
        """Give `entry` the next position, unless that makes one more miss unavoidable."""
        harmless = [
            foresight.remove_for_front(entry, may_swap=may_swap) for foresight in self._foresights
        ]
        for foresight in self._foresights:
            if all(harmless):
                foresight.matching.lose(foresight.matching.floor + 1)
            else:
                foresight.add(entry)
        if all(harmless):
            self.queue.remove(entry)
        return all(harmless)

    def _move(self, now: int) -> None:
        self.now = now
        for foresight in self._foresights:
            foresight.matching.skip(self.calendar.position(now))

    def _witness(self, doomed: Entry) -> Witness:
        return self._foresights[0].witness(doomed, self.now, pending=True)

    def _blocking_foresight(self, entry: Entry) -> Foresight | None:
        for foresight in self._foresights:
            if not foresight.fits(entry):
                return foresight
        return None


def _turn(entry: Entry) -> tuple[int, int]:
    return entry.deadline if entry.aim is None else min(entry.aim, entry.deadline), entry.order


def _first(entries: Iterable[E | None], most: int) -> list[E]:
    return list(islice(filter(None, islice(entries, 2 * most + _JOBS_CONSIDERED)), most))
