"""Sorts the record by lane and job, and works out what can be known from it.

Receipts, dispatches and alarms have no common order, so the moment at which a request took effect
is known only to lie between two *positions*: true time on a wall lane, and slots on the others.
"""

import json
from collections import defaultdict
from dataclasses import dataclass, field
from datetime import datetime

from tests.simulation.record import FOREVER, MS, SECOND, Inbound, Violation
from tests.simulation.timeline import START_WALL


def instant(value):
    seconds = datetime.fromisoformat(value).timestamp() if isinstance(value, str) else value
    return round(seconds * 1000) * MS


def span(value):
    return int(value.removesuffix("ms")) * MS if isinstance(value, str) else value


class Heard(dict):
    """A message from the service, the first time that it was heard."""

    def __init__(self, outbound):
        super().__init__(json.loads(outbound.body))
        self.topic, self.at, self.wall = outbound.topic, outbound.at, outbound.wall


@dataclass
class Answer:
    item: dict
    result: dict
    message: Inbound
    at: int
    earliest: int
    latest: int
    repeated: bool  # delivered again, or perhaps stored unread and begun again after a crash

    @property
    def op(self):
        return "ack" if self.message.channel == "acks" else self.item.get("op", "submit")

    @property
    def ok(self):
        return self.result["status"] == "ok"


@dataclass
class Job:
    answers: list = field(default_factory=list)
    dispatches: list = field(default_factory=list)
    alarms: list = field(default_factory=list)
    replaced_by: list = field(default_factory=list)

    def asked(self, *ops):
        return [answer for answer in self.answers if answer.op in ops]


@dataclass
class Regime:
    """What the operator had set, from some moment between `earliest` and `latest`."""

    earliest: int
    latest: int
    machines: int
    slot: int
    rates: dict
    pause: Answer | None = None


class Lane:
    def __init__(self, plan, record, heard):
        self.plan = plan
        self.record = record
        self.inbound = [each for each in record.inbound if each.lane == plan.name]
        self.heard = [each for each in heard if each["lane"] == plan.name]
        self.dispatches = self.of("dispatch")
        self.answers = list(self._answers())
        self.regimes = list(self._regimes())
        self.rescaled = any(each.slot != plan.slot for each in self.regimes)
        self.jobs = defaultdict(Job)
        for answer in self.answers:
            if job := answer.result.get("id"):
                self.jobs[job].answers.append(answer)
            if replaced := answer.result.get("replaced"):
                self.jobs[replaced].replaced_by.append(answer)
        for dispatch in self.dispatches:
            self.jobs[dispatch["id"]].dispatches.append(dispatch)
        for alarm in self.of("missed", "shed", "failed"):
            self.jobs[alarm["id"]].alarms.append(alarm)

    def of(self, *kinds):
        return [each for each in self.heard if each["type"] in kinds]

    def require(self, holds, rule, *evidence):
        if not holds:
            raise Violation("\n  ".join([f"{rule} (lane {self.plan.name})", *map(str, evidence)]))

    def tick(self, value):
        return instant(value) if self.plan.wall else value

    def position(self, dispatch):
        """The bounds of when it was decided."""
        if not self.plan.wall:
            return dispatch["slot"], dispatch["slot"]
        if self.record.steps(dispatch.at - 4 * SECOND, dispatch.at):
            return dispatch.at - 4 * SECOND, dispatch.at
        return dispatch.at - (dispatch.wall - instant(dispatch["time"])), dispatch.at

    def regimes_between(self, start, end):
        """Each regime that may have been in force."""
        ends = [each.latest for each in self.regimes[1:]] + [FOREVER]
        return [
            regime
            for regime, over in zip(self.regimes, ends, strict=True)
            if regime.earliest <= end and start < over
        ]

    def surely_paused(self, regime, position, tick):
        if (pause := regime.pause) is None:
            return False
        if "until" in pause.item:
            until = self.tick(pause.item["until"])
            return tick < until and not self._was_reached(until, pause.earliest, position)
        if "resume_in" in pause.item:
            hastened = (
                self.plan.wall and max(self.record.steps(pause.earliest, position), default=0) > 0
            )
            return not hastened and position < pause.earliest + span(pause.item["resume_in"])
        return True

    def maybe_paused(self, regime, tick):
        if (pause := regime.pause) is None:
            return False
        if "until" in pause.item:
            return tick < self.tick(pause.item["until"])
        if "resume_in" in pause.item:
            walls = [wall for _, wall in pause.message.deliveries]
            origin = (
                max(walls) + SECOND * bool(self.record.steps()) if self.plan.wall else pause.latest
            )
            return tick < origin + span(pause.item["resume_in"])
        return True

    def in_blackout(self, tick, length):
        return any(start < tick + length and tick < end for start, end in self.plan.blackouts)

    def dropped_as_stale(self, alarm):
        return "maybe_stale" in alarm and alarm.get("forward_to", "").startswith("plain/")

    def in_doubt(self, dispatch):
        """Whether the service may never have learnt, or stored, that the broker had it."""
        return self.plan.wall and not self.record.calm(dispatch.at, dispatch.at + 100 * MS)

    def _was_reached(self, wall, start, end):
        """Whether the clock showed this time before a step, between the two true times."""
        offset = START_WALL
        for each in self.record.troubles if self.plan.wall else ():
            if each.step and start <= each.start <= end and each.start + offset >= wall:
                return True
            offset += each.step
        return False

    def _answers(self):
        asked = {item["ref"]: (item, each) for each in self.inbound for item in each.items}
        moves = [
            (each.deliveries[0][0], item.get("to", 0) or self._streamed_to(item))
            for each in self.inbound
            for item in each.items
        ]
        reached = 0
        for receipt in self.of("receipt"):
            if self.plan.wall:
                latest = receipt.at
            else:
                latest = max((to for at, to in moves if at <= receipt.at), default=0)
            for result in receipt["results"]:
                if "ref" not in result:
                    continue
                item, message = asked[result["ref"]]
                earliest = message.deliveries[0][0] if self.plan.wall else reached
                (came, _), *again = message.deliveries
                repeated = bool(again) or self.record.crashed(came, receipt.at)
                yield Answer(item, result, message, receipt.at, earliest, latest, repeated)
                reached = max(reached, result.get("now", 0))
                if result["status"] == "accepted":
                    reached = max(reached, self._streamed_to(item))

    def _streamed_to(self, item):
        return item.get("release", 0) if self.plan.clock == "stream" and "op" not in item else 0

    def _regimes(self):
        yield (
            regime := Regime(
                -FOREVER, -FOREVER, self.plan.machines, self.plan.slot, self.plan.rates
            )
        )
        for answer in self.answers:
            if answer.message.channel == "control" and answer.ok:
                pause = {"pause": answer, "resume": None}.get(answer.op, regime.pause)
                machines = answer.item.get("machines", regime.machines)
                slot = span(answer.item.get("slot", regime.slot))
                rates = {name: answer.item.get(name, old) for name, old in regime.rates.items()}
                yield (
                    regime := Regime(answer.earliest, answer.latest, machines, slot, rates, pause)
                )
