"""A live lane: the life of each job, from admission to its one ending."""

from collections import Counter, OrderedDict
from dataclasses import dataclass, field

from streamsched.core.calendar import Calendar
from streamsched.core.interface import Conflict
from streamsched.core.model import Witness
from streamsched.core.scheduler import Scheduler
from streamsched.engine.context import Context
from streamsched.engine.outbox import Attempt
from streamsched.engine.register import Register
from streamsched.engine.ticket import Extras, Stage, Ticket
from streamsched.engine.voice import Fields, Voice
from streamsched.protocol.parsing import Refusal
from streamsched.protocol.timebase import Timebase
from streamsched.protocol.times import SECOND_NS
from streamsched.settings.lanes import LaneSettings

# A dispatch held up, by a stalled disk say, this long past its slot or until its deadline is
# taken back unsent.
_STALE_AFTER_NS = SECOND_NS // 4


@dataclass(slots=True)
class Controls:
    """What an operator has set, over and above the lane's settings."""

    paused: bool = False  # with no end in sight
    until: int | None = None  # the tick at which a timed pause ends
    relative: bool = False  # whether that end moves when the clock is set back
    # For each changed setting: the value in force, and the configured one that it overrides.
    overrides: dict[str, tuple[int, int]] = field(default_factory=dict)


class LiveLane:
    def __init__(self, name: str, settings: LaneSettings, context: Context) -> None:
        self.name = name
        self.settings = settings
        self.context = context
        self.controls = Controls()
        self.counts: Counter[str] = Counter()
        self.arrivals = 0
        self.jobs = Register(name, context)
        self.voice = Voice(name, settings, context)
        self.awaiting: OrderedDict[str, Ticket] = OrderedDict()
        self.scheduler: Scheduler[Ticket] = Scheduler(Calendar())
        # Weekly blackouts never end, so they are laid out up to here and then laid out again.
        self.replan_ns = 0
        self.plan(self.timebase.up(context.now_ns) if self.timebase.wall else 0, [])

    @property
    def timebase(self) -> Timebase:
        return self.voice.timebase

    @property
    def now(self) -> int:
        return self.scheduler.now

    @property
    def now_ticks(self) -> int:
        return self.context.now_ns if self.timebase.wall else self.now

    @property
    def paused(self) -> bool:
        return self.controls.paused or self.now_ticks < (self.controls.until or 0)

    def setting(self, name: str) -> int:
        override = self.controls.overrides.get(name)
        return override[0] if override else int(getattr(self.settings, name))

    def plan(self, now: int, pending: list[Ticket]) -> None:
        """Start the scheduler afresh, with today's capacity."""
        settings, timebase, now_ns = self.settings, self.timebase, self.context.now_ns
        ahead_ns = self.context.limits.max_ahead_ns
        self.replan_ns = now_ns + ahead_ns
        closed = [
            stretch
            for blackout in settings.blackouts
            for stretch in blackout.slots(
                timebase, now * timebase.slot_ticks, now_ns + 3 * ahead_ns
            )
        ]
        if self.controls.until:
            closed.append((0, timebase.up(self.controls.until)))
        self.scheduler = Scheduler(
            Calendar(self.setting("machines"), closed),
            now=now,
            on_miss=settings.on_miss,
            overload=settings.overload,
            margin=settings.margin,
        )
        for ticket in pending:
            self.scheduler.place(ticket)

    def replan(self, cause: str, now: int | None = None) -> None:
        foretold = self.scheduler.unavoidable_misses
        self.plan(self.now if now is None else now, list(self.scheduler.queue))
        self.warn_beyond(foretold, cause)

    def warn_beyond(self, foretold: int, cause: str) -> None:
        misses = self.scheduler.unavoidable_misses - foretold
        if misses > 0 and (witness := self.scheduler.overfull_window()):
            self._warn(None, cause, witness, misses)

    def new_ticket(self, job_id: str, priority: int, payload: str, extras: Extras) -> Ticket:
        self.arrivals += 1
        return Ticket(job_id, self.arrivals, priority, payload, extras)

    def admit(self, ticket: Ticket, cause: str, instead_of: Ticket | None = None) -> None:
        """Queue a job, perhaps in place of a pending one, or raise a Refusal and change nothing."""
        self.jobs.require_room(ticket, instead_of)
        if instead_of is None:
            conflict = self.scheduler.admit(ticket)
        else:
            conflict = self.scheduler.replace(instead_of, ticket)
        if conflict and conflict.refused:
            raise self.infeasible(ticket, conflict.witness)
        if instead_of and instead_of.id != ticket.id:
            self.end(instead_of, "replaced")
        self.jobs.add(ticket)
        if conflict:
            self._report(ticket, conflict, cause)

    def infeasible(self, ticket: Ticket, witness: Witness | None) -> Refusal:
        assert witness
        earliest = self.scheduler.earliest_deadline(ticket)
        fields = {"witness": self.describe(witness), "earliest_deadline_slot": earliest}
        if self.timebase.wall:
            fields["earliest_deadline"] = self.timebase.text(earliest)
        detail = f"its window is full: jobs {witness.jobs}, capacity {witness.capacity}"
        return Refusal("infeasible", detail, **fields)

    def describe(self, witness: Witness) -> Fields:
        return self.voice.witness(witness, self.scheduler.calendar)

    def withdraw(self, ticket: Ticket, state: str) -> None:
        if ticket.stage is Stage.PENDING:
            self.scheduler.remove(ticket)
        self.end(ticket, state)

    def supersede(self, ticket: Ticket) -> None:
        """See that a job which is on its way already never comes back."""
        ticket.extras = {**ticket.extras, "superseded": True}
        self.jobs.save(ticket)

    def end(self, ticket: Ticket, state: str) -> None:
        self.awaiting.pop(ticket.id, None)
        self.jobs.end(ticket, state, self.now)
        self.counts[state] += 1

    def fail(self, ticket: Ticket, refusal: Refusal) -> None:
        """Say why a job that is not queued can go no further."""
        if self.jobs.live.get(ticket.id) is not ticket:
            self.jobs.add(ticket)
        fields = self.voice.job(ticket)
        fields.update(reason=refusal.reason, detail=refusal.detail, attempt=ticket.attempt)
        if "witness" in refusal.fields:
            fields["witness"] = refusal.fields["witness"]
        self.voice.alarm("failed", self.now, fields, ticket.payload)
        self.end(ticket, "failed")

    def expire_one(self, reached: int) -> bool:
        if (ticket := self.scheduler.expire_one(reached)) is None:
            return False
        self.voice.alarm("missed", reached, self.voice.job(ticket), ticket.payload)
        self.counts["missed"] += 1
        if ticket.late:
            self.jobs.save(ticket)
        else:
            self.jobs.end(ticket, "missed", reached)
        return True

    def step(self, to: int) -> bool:
        """Run slot `now`, or skip the idle slots up to `to`. True if a job was dispatched."""
        slot = self.now
        running = list(self.scheduler.run(to))
        for machine, ticket in enumerate(running):
            self._dispatch(ticket, slot, machine)
        return bool(running)

    def lose(self, to: int) -> bool:
        """Let the slots before `to` pass unused. True if that is worth recording."""
        loss, paused = self.scheduler.lose(to), self.controls.paused
        if loss.witness:
            self._warn(None, "paused" if paused else "lost_slots", loss.witness, loss.misses)
        if not paused:
            self.counts["lost_slots"] += loss.slots
        return bool(loss.witness or (loss.slots and not paused))

    def delivered(self, ticket: Ticket, slot: int) -> None:
        """The dispatch is in safe hands: the broker's, or the journal's."""
        if self.settings.ack_timeout is None:
            self.jobs.end(ticket, "dispatched", slot)
        else:
            self.await_answer(ticket)

    def await_answer(self, ticket: Ticket) -> None:
        answer_by = self.now_ticks + self.timebase.span(self.settings.ack_timeout)
        ticket.stage, ticket.extras = Stage.AWAITING_ACK, {**ticket.extras, "answer_by": answer_by}
        self.awaiting[ticket.id] = ticket
        self.awaiting.move_to_end(ticket.id)
        self.jobs.save(ticket)

    def next_timeout(self) -> int | None:
        first = next(iter(self.awaiting.values()), None)
        return None if first is None else self.timebase.up(first.extras["answer_by"])

    def time_out_one(self, reached: int) -> bool:
        if not self.awaiting or (due := self.next_timeout()) is None or due > reached:
            return False
        self.retry(next(iter(self.awaiting.values())), "no worker answered in time")
        return True

    def retry(self, ticket: Ticket, why: str) -> None:
        """Offer a dispatched job to the lane again, like a new arrival."""
        self.awaiting.pop(ticket.id, None)
        if "superseded" in ticket.extras:
            self.fail(ticket, Refusal("superseded", f"{why}, and it is no longer wanted"))
        elif ticket.attempt >= self.settings.max_attempts:
            self.fail(ticket, Refusal("max_attempts", f"{why}, and no attempt is left"))
        elif ticket.deadline <= self.now or ticket.late:
            if self.settings.on_miss == "late":
                self._requeue(ticket, "retry")
            else:
                self.fail(ticket, Refusal("deadline", f"{why}, and no slot is left"))
        elif (conflict := self.scheduler.admit(ticket)) and conflict.refused:
            self.fail(ticket, self.infeasible(ticket, conflict.witness))
        else:
            ticket.stage = Stage.PENDING
            self.jobs.save(ticket)
            if conflict:
                self._report(ticket, conflict, "retry")

    def recall(self, ticket: Ticket, *, sent: bool) -> None:
        """Take back a wall dispatch that the broker never confirmed. Its slot counts as lost."""
        self.counts["lost_slots"] += 1
        if sent:
            ticket.extras = {**ticket.extras, "maybe_dispatched": True}
        why = "the broker never confirmed its dispatch"
        if "superseded" in ticket.extras:
            self.fail(ticket, Refusal("superseded", f"{why}, and it is no longer wanted"))
        else:
            self._requeue(ticket, "lost_slots")

    def _requeue(self, ticket: Ticket, cause: str) -> None:
        ticket.stage = Stage.PENDING
        self.jobs.save(ticket)
        if self.scheduler.place(ticket):
            self._warn(ticket.id, cause, self.scheduler.witness(ticket))

    def _dispatch(self, ticket: Ticket, slot: int, machine: int) -> None:
        ticket.attempt += 1
        self.counts["dispatched"] += 1
        if ticket.late:
            self.counts["late"] += 1
        if self.timebase.wall:
            starts_ns = slot * self.timebase.slot_ticks
            stale_ns = starts_ns + self.timebase.slot_ticks + _STALE_AFTER_NS
            if not ticket.late:
                stale_ns = min(stale_ns, ticket.deadline * self.timebase.slot_ticks)
            attempt = Attempt(ticket, ticket.attempt, slot, starts_ns, stale_ns)
            self.voice.dispatch(ticket, slot, machine, attempt)
            ticket.stage = Stage.UNCONFIRMED
            self.jobs.save(ticket)
        else:
            self.voice.dispatch(ticket, slot, machine, None)
            self.delivered(ticket, slot)

    def _report(self, arrival: Ticket, conflict: Conflict[Ticket], cause: str) -> None:
        assert conflict.witness
        if (victim := next(iter(conflict.shed), None)) is None:
            self._warn(arrival.id, cause, conflict.witness)
            return
        fields = self.voice.job(victim)
        fields.update(priority=victim.priority, witness=self.describe(conflict.witness))
        self.voice.alarm("shed", self.now, fields, victim.payload)
        self.end(victim, "shed")

    def _warn(self, job_id: str | None, cause: str, witness: Witness, misses: int = 1) -> None:
        fields = {"id": job_id, "cause": cause, "misses": misses, "witness": self.describe(witness)}
        self.voice.alarm("overload", self.now, fields)
        self.counts["overload"] += 1
