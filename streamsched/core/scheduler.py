"""One lane's decisions: who is admitted, who runs in each slot, and who has missed."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Generic, cast

from streamsched.core.calendar import Calendar
from streamsched.core.foresight import Foresight
from streamsched.core.model import OnMiss, OverloadPolicy, Witness
from streamsched.core.queue import E, EdfQueue, Entry


@dataclass(slots=True)
class Conflict(Generic[E]):
    """An arrival that did not fit. It was still queued, unless it was refused or is `shed`."""

    witness: Witness
    refused: bool = False
    shed: E | None = None


@dataclass(frozen=True, slots=True)
class Loss:
    """Open slots that passed while jobs waited, and the misses that this made unavoidable."""

    slots: int
    misses: int = 0
    witness: Witness | None = None


class Scheduler(Generic[E]):
    def __init__(
        self,
        calendar: Calendar,
        *,
        now: int = 0,
        on_miss: OnMiss = "drop",
        overload: OverloadPolicy = "warn",
        margin: int = 0,
        foresee: bool = True,
    ) -> None:
        self.calendar = calendar
        self.now = now
        self.queue: EdfQueue[E] = EdfQueue()
        self._on_miss = on_miss
        self._overload = overload
        # The first view is the truth. A second one holds arrivals to the margin.
        margins = sorted({0, margin}) if foresee else []
        self._views = [Foresight(calendar, now, spare) for spare in margins]

    @property
    def unavoidable_misses(self) -> int:
        return self._views[0].matching.unseated

    def overfull_window(self) -> Witness | None:
        doomed = self._views[0].matching.first_unseated()
        return None if doomed is None else self.witness(cast(Entry, doomed))

    def witness(self, doomed: Entry) -> Witness:
        return self._views[0].witness(doomed, self.now, pending=True)

    def would_overload(self, entry: Entry) -> Witness | None:
        view = self._blocking_view(entry)
        return None if view is None else view.witness(entry, self.now, pending=False)

    def earliest_deadline(self, release: int) -> int:
        return max(view.earliest_deadline(release) for view in self._views)

    def admit(self, entry: E) -> Conflict[E] | None:
        """Apply the overload policy to an arrival."""
        if self._overload == "warn" or (view := self._blocking_view(entry)) is None:
            return None if self.place(entry) else Conflict(self.witness(entry))
        witness = view.witness(entry, self.now, pending=False)
        if self._overload == "reject":
            return Conflict(witness, refused=True)
        victim = cast(E, view.victim(entry))
        if victim is not entry:
            self.remove(victim)
            self.place(entry)
        return Conflict(witness, shed=victim)

    def replace(self, old: E, new: E) -> Conflict[E] | None:
        """Swap two jobs in one step. If `new` would be refused or shed, `old` stays as it was."""
        if self.remove_to_replace(old) or new.late:
            self.place(new)
            return None
        conflict = self.admit(new)
        if conflict and (conflict.refused or conflict.shed is new):
            self.place(old)
            return Conflict(conflict.witness, refused=True)
        return conflict

    def remove_to_replace(self, old: E) -> bool:
        """Remove a job. True if that averts a miss, so that no successor can make things worse."""
        before = [view.matching.unseated for view in self._views]
        self.remove(old)
        return all(v.matching.unseated < was for v, was in zip(self._views, before, strict=True))

    def place(self, entry: E) -> bool:
        """Queue a job whatever the policy; false if that makes one more miss unavoidable."""
        self.queue.push(entry, self.now)
        if entry.late or not self._views:
            return True
        for view in self._views[1:]:
            view.add(entry)
        return self._views[0].add(entry)

    def remove(self, entry: E) -> None:
        self.queue.remove(entry)
        if not entry.late:
            for view in self._views:
                view.remove(entry)

    def next_event(self) -> int | None:
        """The first slot at whose start a job runs, is released or is missed."""
        queue = self.queue
        first = queue.next_release()
        if queue.has_released():
            opens, deadline = self.calendar.next_open(self.now), queue.next_deadline()
            soonest = opens if deadline is None else min(opens, deadline)
            first = soonest if first is None else min(first, soonest)
        return first

    def expire_one(self, reached: int) -> E | None:
        """Take out a job whose deadline is `reached` or earlier; a `late` lane queues it again."""
        self.queue.release(self.now)
        deadline = self.queue.next_deadline()
        if deadline is None or deadline > reached:
            return None
        entry = cast(E, self.queue.pop())
        for view in self._views:
            view.remove(entry)
        if self._on_miss == "late":
            entry.late = True
            self.queue.push(entry, self.now)
        return entry

    def step(self, to: int) -> list[E]:
        """Run slot `now`, or else skip the idle slots up to `to`. Expire jobs first."""
        event = self.next_event()
        if event is None or event > self.now:
            self._move(to if event is None else min(event, to))
            return []
        running: list[E] = []
        while len(running) < self.calendar.machines and (entry := self.queue.pop()):
            running.append(entry)
            if not entry.late:
                for view in self._views:
                    view.run(entry)
        self._move(self.now + 1)
        return running

    def advance(self, to: int) -> Iterator[tuple[E, int, int | None]]:
        """Run every slot before `to`, yielding job, slot and machine; no machine means missed."""
        while True:
            while missed := self.expire_one(self.now):
                yield missed, self.now, None
            if (slot := self.now) >= to:
                return
            for machine, entry in enumerate(self.step(to)):
                yield entry, slot, machine

    def lose(self, to: int) -> Loss:
        """Let the slots before `to` pass with nothing run."""
        if to <= self.now:
            return Loss(0)
        if not self.queue.has_released():
            release = self.queue.next_release()
            self._move(to if release is None else max(self.now, min(release, to)))
        position = self.calendar.position(to)
        slots = (position - self.calendar.position(self.now)) // self.calendar.machines
        doomed, *_ = [view.matching.lose(position) for view in self._views]
        self.now = to
        if not doomed:
            return Loss(slots)
        last = cast(Entry, max(doomed, key=lambda claim: claim.hi))
        return Loss(slots, len(doomed), self.witness(last))

    def _move(self, now: int) -> None:
        self.now = now
        for view in self._views:
            view.matching.skip(self.calendar.position(now))

    def _blocking_view(self, entry: Entry) -> Foresight | None:
        for view in self._views:
            if not view.fits(entry):
                return view
        return None
