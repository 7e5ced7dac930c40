"""The pending jobs of a rate lane, and the rule that says which goes next.

The lane's windows and each group's windows are gates, which say when a job could next go. A group
offers the lane one job at a time, and none while it is held back, so passing over it costs nothing.
"""

from bisect import insort
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, Generic

from sortedcontainers import SortedList

from streamsched.core.calendar import Calendar
from streamsched.core.gates import LEAST_LOAD, NEVER, Load, cost_in
from streamsched.core.gradual import empty_gradually
from streamsched.core.limits import Rates
from streamsched.core.preference import Preference
from streamsched.core.queue import E, Entry
from streamsched.core.rates.deadline_index import Row, new_index
from streamsched.core.rates.groups import Group, aimed_turn, discard, turn
from streamsched.core.rates.late import LateJobs
from streamsched.core.rates.passed_over import PassedOver
from streamsched.core.rates.rules import DispatchRules
from streamsched.core.windows import Windows

_PIECE = 48


def _too_late(entry: Entry, slot: int) -> bool:
    return slot >= (NEVER // 2 if entry.late else entry.deadline)


class RateQueue(Generic[E]):
    def __init__(
        self,
        calendar: Calendar,
        rates: Rates,
        now: int,
        rules: DispatchRules,
        mark: Callable[[E], Any] | None = None,
    ) -> None:
        self.calendar = calendar
        self.rates = rates
        self.now = now
        self.rules = rules
        self.ordered = rules.ordered
        self.one_at_a_time = rules.ordered and rules.acks
        self.windows = Windows.of(rates.jobs + rates.cost)
        # The jobs that fill their windows until they are answered. Proofs take that to be now.
        self.unsettled: set[E] = set()
        self.preference: Preference[E] | None = Preference(rules.prefer) if rules.prefer else None
        # The lane sends nothing before this slot, to save up for a preferred job that is costly.
        self.saving_until = -NEVER
        # Every pending job is in one of three places: it is due, is sure to miss, or is late.
        self.due = new_index(rates.cost_names)
        self.ruled_out = new_index(rates.cost_names)
        self.late: LateJobs[E] = LateJobs(rates.cost_names)
        self.groups: dict[str, Group] = {}
        self.largest_group = 0
        self.waiting: SortedList[Row] = SortedList()  # unreleased jobs, by release
        self.ready: SortedList[Row] = SortedList()  # jobs that no group holds back, by turn
        self.aimed: SortedList[Row] = SortedList()  # those of them with an earlier aim, by aim
        # Groups that their limits hold back, and groups with no jobs, by when that ends.
        self.held: SortedList[tuple[int, str]] = SortedList()
        self.idle: SortedList[tuple[int, str]] = SortedList()
        self.mark = mark
        # This rises with every change to a window, so that cached answers can be checked.
        self.revision = 0
        # From this slot on, no dispatch counts that was made under other limits.
        self.own_history_from = -NEVER
        self.held_until = -NEVER  # the latest end of any group's hold
        self._caps_groups = self.one_at_a_time or rates.caps_groups
        gated = rates.caps_groups or rules.offline is not None
        self.groups_always_matter = rules.ordered or bool(rates.group) or gated
        # A worker's answer can put a group on hold, so a lane with answers needs its groups too.
        self._has_groups = self.groups_always_matter or rules.acks
        self._groups_of_size: defaultdict[int, int] = defaultdict(int)
        self._ruled_out: set[E] = set()
        self._passed_over: PassedOver[E] = PassedOver()
        self._unreleased: set[E] = set()
        # The jobs that were ruled out or passed over since the latest slot began. A refund of a
        # dispatch in that slot gives them another chance.
        self._doubtful: dict[E, None] = {}

    def __len__(self) -> int:
        return self.due.size + self.ruled_out.size + len(self.late.jobs)

    @property
    def groups_matter(self) -> bool:
        """Whether some job may be held back by its group."""
        return self.largest_group > 0 and (self.groups_always_matter or self.held_until > self.now)

    def group_of(self, entry: Entry) -> Group | None:
        """The job's group, or None if it has none or groups make no difference on this lane."""
        name = entry.group if self._has_groups else None
        return None if name is None else self.groups.get(name)

    def move_to(self, now: int) -> None:
        self.now = now
        if self.unsettled:
            self.revision += 1
            self.windows.presume_settled(now)

    def add(self, entry: E, *, retried: bool = False) -> None:
        entry.node = row = (entry.deadline, entry.order, entry)
        group, self.saving_until = self._open_group(entry.group), -NEVER
        if entry.late:
            self.late.add(entry)
        else:
            cost, mark = entry.cost, self.mark(entry) if self.mark else 0
            self.due.add(row, cost, mark)
            if group:
                group.due.add(row, cost, mark)
        if entry.release > self.now:
            self._unreleased.add(entry)
            self.waiting.add((entry.release, entry.order, entry))
        else:
            self._enter(entry, group)
        if group:
            self._resize(group, 1)
            if self.ordered:
                insort(group.line, (entry.place_in_group, entry))
                group.retried = entry if retried else group.retried
            self._refresh(group)

    def remove(self, entry: E) -> None:
        self.saving_until = -NEVER
        if group := self._take_out(entry):
            self._refresh(group)

    def requeue_if_late(self, entry: E, *, retried: bool) -> None:
        """Call this for a job that has missed and has been removed."""
        if self.rules.on_miss == "late":
            entry.late = True
            self.add(entry, retried=retried)

    def dispatch(self, entry: E) -> None:
        if (group := self._take_out(entry)) and self._caps_groups:
            group.unanswered[entry] = None
        self._charge(entry, until_answer=self.rules.count_from_answer)

    def undo_dispatch(self, entry: E, *, retried: bool) -> None:
        self.recount(entry, self.now, None)
        self.finish(entry)
        self.add(entry, retried=retried)

    def charge_past(self, load: Load, slot: int, jobs: int) -> None:
        self.revision += 1
        self.windows.take_many(load, slot, jobs)
        if self.rates.group and (group := self._open_group(load.group)):
            group.windows.take_many(load, slot, jobs)
            self._recharged(group)

    def correct(self, stated: Load, real: Load, slot: int) -> bool:
        """Count a job's real cost, and say whether that gave anything back."""
        self.revision, self.saving_until = self.revision + 1, -NEVER
        self.windows.correct(stated, real, slot)
        if eased := any(cost_in(real, n) < cost_in(stated, n) for n in self.rates.cost_names):
            self._passed_over.doubt_all()
        return eased

    def forget_rulings(self) -> Iterator[None]:
        """No job counts as sure to miss any longer."""
        while self._ruled_out:
            self.ruled_out.remove(row := turn(entry := self._ruled_out.pop()))
            self.due.add(row, entry.cost, self.mark(entry) if self.mark else 0)
            if not (len(self._ruled_out) + 1) % _PIECE:
                yield

    def forget_charges(self) -> Iterator[None]:
        self.windows.clear()
        for number, group in enumerate(list(self.groups.values()), 1):
            group.windows.clear()
            if not number % _PIECE:
                yield

    def hold(self, name: str, until: int) -> bool:
        if (group := self._open_group(name)) is None:
            return False
        self.revision += 1
        group.held_until, self.held_until = (
            max(until, group.held_until),
            max(until, self.held_until),
        )
        self._recharged(group)
        return True

    def look_at_group(self, name: str) -> None:
        if group := self.groups.get(name):
            self._refresh(group)

    def recount(self, entry: E, counted: int, slot: int | None) -> None:
        """Move a job to another slot, or to none. Unless unsettled, it is `counted` in a slot."""
        self.revision += 1
        if entry in self.unsettled:
            self.unsettled.remove(entry)
            counted = NEVER
        self.windows.settle(entry, counted, slot)
        # A group that has been forgotten has nothing to give back.
        if group := self.group_of(entry) if slot is None else self._open_group(entry.group):
            group.windows.settle(entry, counted, slot)
            self._recharged(group)

    def occupy(self, entry: E, *, counts_from_answer: bool) -> None:
        if self._caps_groups and (group := self._open_group(entry.group)):
            group.unanswered[entry] = None
            self._refresh(group)
        if counts_from_answer:
            self._charge(entry, until_answer=True)

    def finish(self, entry: E) -> bool:
        """Stop waiting for a job's answer, and say whether its group had been waiting."""
        group = self.group_of(entry) if self._caps_groups else None
        if group is None or entry not in group.unanswered:
            return False
        del group.unanswered[entry]
        self._refresh(group)
        return True

    def rule_out(self, entry: E) -> None:
        """Set apart a job that is sure to miss, so that it is counted once. It keeps its turn."""
        self._ruled_out.add(entry)
        if self.calendar.next_open(max(self.now, entry.release)) < entry.deadline:
            self._doubtful[entry] = None
        self.due.remove(row := turn(entry))
        self.ruled_out.add(row, entry.cost, 0)

    def start_slot(self) -> None:
        self._doubtful.clear()

    def refund(self, entry: E, slot: int) -> None:
        """Take back a dispatch of the latest slot, and reconsider the jobs that it ruled out."""
        self.recount(entry, slot, None)
        self.finish(entry)
        doubtful, self._doubtful = self._doubtful, {}
        for job in doubtful:
            retried = self.is_retried(job)
            self._take_out(job)
            self.add(job, retried=retried)

    def is_retried(self, entry: E) -> bool:
        return (group := self.group_of(entry)) is not None and group.retried is entry

    def is_ruled_out(self, entry: E) -> bool:
        return entry in self._ruled_out

    def lane_free(self, job: Load, since: int) -> int:
        """The first open slot from `since` on in which the lane's limits let this job go."""
        return self.calendar.next_open(self.windows.free_at(job, since))

    def turns(self) -> Iterator[E | None]:
        """Yield each job that may go now, or None on passing one over. Dispatch each job."""
        ready, now = self.ready, self.now
        if self._passed_over.in_doubt:
            self._reconsider_some()
        while ready:
            entry = ready[0][2]
            if (free := self.lane_free(entry, now)) == now:
                yield entry
            elif _too_late(entry, free):
                # This job can no longer be on time, so it stops holding up the lane. In an
                # ordered group it still holds back the jobs behind it.
                self._leave(entry, group := self.group_of(entry))
                self._passed_over.add(entry)
                self._doubtful[entry] = None
                if group:
                    self._refresh(group)
                yield None
            else:
                return

    def first_deadline(self) -> Row | None:
        if not self.ruled_out.size:
            return self.due.first() if self.due.size else None
        first = self.ruled_out.first()
        return min(first, self.due.first()) if self.due.size else first

    def head(self, group: Group) -> E:
        entry: E = group.retried or group.line[0][-1]  # type: ignore[assignment]
        return entry

    def next_start(self) -> int | None:
        """No job goes before this slot, unless another arrives or ends."""
        timers = [rows[0][0] for rows in (self.waiting, self.held) if rows]
        first = self.lane_free(LEAST_LOAD, max(self.now, min(timers))) if timers else NEVER
        if self.ready:
            entry = self.ready[0][2]
            free = self.lane_free(entry, self.now)
            if _too_late(entry, free):
                free = self.lane_free(LEAST_LOAD, self.now)
            first = min(first, free)
        if self._passed_over.in_doubt:
            first = min(first, self.lane_free(LEAST_LOAD, self.now))
        return max(first, self.saving_until) if first < NEVER else None

    def has_timers_due(self) -> bool:
        now = self.now
        return any(rows and rows[0][0] <= now for rows in (self.waiting, self.held, self.idle))

    def release_some(self) -> bool:
        """Act on a few of the timers that are due. True if a job may still be waiting on one."""
        now, left = self.now, _PIECE
        while self.idle and self.idle[0][0] <= now and (left := left - 1):
            del self.groups[self.idle.pop(0)[1]]
        left = _PIECE
        while self.waiting and self.waiting[0][0] <= now:
            if not (left := left - 1):
                return True
            entry = self.waiting.pop(0)[2]
            self._unreleased.remove(entry)
            self._enter(entry, group := self.group_of(entry))
            if group:
                self._refresh(group)
        while self.held and self.held[0][0] <= now:
            if not (left := left - 1):
                return True
            group = self.groups[self.held.pop(0)[1]]
            group.timer = None
            self._refresh(group)
        return False

    def dismantle(self) -> Iterator[None]:
        for rows in (self.waiting, self.ready, self.aimed, self.held, self.idle):
            while rows:
                del rows[-_PIECE:]
                yield
        while self.groups:
            yield from self.groups.popitem()[1].due.dismantle()
        yield from self._passed_over.dismantle()
        if self.preference:
            yield from self.preference.dismantle()
        for jobs in (self._ruled_out, self._unreleased):
            while jobs:
                for _ in range(min(len(jobs), _PIECE)):
                    jobs.pop()
                yield
        for backlog in (self.due, self.ruled_out):
            # An entry and its row point to each other, which only a collection would undo.
            for rank, row in enumerate(backlog.rows()):
                row[2].node = None
                if not rank % 1024:
                    yield
            yield from backlog.dismantle()
        yield from empty_gradually(self.late.jobs, self._doubtful)

    def _charge(self, entry: E, *, until_answer: bool) -> None:
        self.revision += 1
        slot = NEVER if until_answer else self.now
        if until_answer:
            self.unsettled.add(entry)
            self.windows.presume_settled(self.now)
        self.windows.take(entry, slot)
        if group := self._open_group(entry.group):
            group.windows.take(entry, slot)
            self._recharged(group)

    def _reconsider_some(self) -> None:
        for entry in self._passed_over.next_in_doubt(_PIECE):
            if not _too_late(entry, self.lane_free(entry, self.now)):
                self._passed_over.remove(entry)
                self._enter(entry, group := self.group_of(entry))
                if group:
                    self._refresh(group)

    def _open_group(self, name: str | None) -> Group | None:
        if name is None or not self._has_groups:
            return None
        if (group := self.groups.get(name)) is None:
            self.groups[name] = group = Group(name, self.rates.rule_for(name))
        return group

    def _resize(self, group: Group, change: int) -> None:
        sizes, old = self._groups_of_size, group.size
        group.size = new = old + change
        sizes[new] += 1
        sizes[old] -= 1
        if not sizes[old]:
            del sizes[old]
        if new > self.largest_group or (old == self.largest_group and old not in sizes):
            self.largest_group = new

    def _take_out(self, entry: E) -> Group | None:
        group, row = self.group_of(entry), entry.node
        assert row is not None
        self._doubtful.pop(entry, None)
        if entry in self._unreleased:
            self._unreleased.remove(entry)
            self.waiting.remove((entry.release, entry.order, entry))
        elif entry in self._passed_over:
            self._passed_over.remove(entry)
        else:
            self._leave(entry, group)
        if entry.late:
            self.late.remove(entry)
        elif entry in self._ruled_out:
            self._ruled_out.remove(entry)
            self.ruled_out.remove(row)
        else:
            self.due.remove(row)
        if group:
            self._resize(group, -1)
            if not entry.late:
                group.due.remove(row)
            if self.ordered:
                discard(group.line, (entry.place_in_group, entry))
                group.retried = None if group.retried is entry else group.retried
        entry.node = None
        return group

    def _enter(self, entry: E, group: Group | None) -> None:
        if self.preference and not (group and self.ordered):
            self.preference.add(entry)
        if group is None:
            self.ready.add(turn(entry))
            if aimed := aimed_turn(entry):
                self.aimed.add(aimed)
        elif not self.ordered:
            insort(group.line, turn(entry))
            if aimed := aimed_turn(entry):
                insort(group.aims, aimed)

    def _leave(self, entry: E, group: Group | None) -> None:
        if self.preference and not (group and self.ordered):
            self.preference.discard(entry)
        if group is None:
            self.ready.remove(turn(entry))
            if self.aimed and (aimed := aimed_turn(entry)):
                self.aimed.remove(aimed)
        elif not self.ordered:
            discard(group.line, turn(entry))
            if group.aims and (aimed := aimed_turn(entry)):
                discard(group.aims, aimed)

    def _recharged(self, group: Group) -> None:
        group.free_at = group.windows.free_at(LEAST_LOAD, group.held_until)
        self._refresh(group)

    def _refresh(self, group: Group) -> None:
        """Bring a group's offers and its timer in line with its state."""
        offer = aimed = timer = None
        if self.unsettled:
            group.windows.presume_settled(self.now)
            group.free_at = group.windows.free_at(LEAST_LOAD, group.held_until)
        if not group.line:
            if not (group.size or group.unanswered):
                timer = (
                    self.idle,
                    (group.windows.empty_at(max(self.now, group.held_until)), group.name),
                )
        elif self.rules.shut_by(group):
            pass
        elif group.free_at > self.now:
            timer = self.held, (group.free_at, group.name)
        elif not self.ordered:
            offer, aimed = group.line[0], group.aims[0] if group.aims else None
        elif (head := self.head(group)).release <= self.now and head not in self._passed_over:
            offer = (group.due.first()[0], head.order, head) if group.due.size else turn(head)
            aimed = aimed_turn(head)
        if self.preference:
            self._show_offer(self.preference, group, offer)
        if offer != group.offer:
            _swap(self.ready, group.offer, offer)
            group.offer = offer
        if aimed != group.aimed_offer:
            _swap(self.aimed, group.aimed_offer, aimed)
            group.aimed_offer = aimed
        old = group.timer
        if not (old and timer and old[0] is timer[0] and old[1] == timer[1]):
            if old:
                old[0].remove(old[1])
            if timer:
                timer[0].add(timer[1])
            group.timer = timer

    def _show_offer(self, preference: Preference[E], group: Group, offer: Row | None) -> None:
        """Of an ordered group, only the job that it offers can be preferred."""
        if not self.ordered:
            preference.set_open(group.name, offer is not None)
        elif offer != group.offer:
            if group.offer:
                preference.discard(group.offer[2])
            if offer:
                preference.add(offer[2])


def _swap(rows: "SortedList[Row]", old: Row | None, new: Row | None) -> None:
    if old:
        rows.remove(old)
    if new:
        rows.add(new)
