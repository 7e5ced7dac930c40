"""Reads one incoming message, item by item, and answers it with a receipt.

The caller touches the message's lane after each step.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from pydantic_core import to_json

from streamsched import log
from streamsched.engine import rows
from streamsched.engine.context import Context
from streamsched.engine.lane import INTAKE, Arrival, Fields, Lane, PlainMessage, in_steps
from streamsched.engine.lanes import Lanes
from streamsched.engine.messages import Outgoing, Received
from streamsched.engine.quarantine import Quarantine
from streamsched.protocol.parsing import (
    Refusal,
    did_you_mean,
    invalid,
    labels,
    read_items,
    require_short,
)
from streamsched.settings.intake import IntakeRule
from streamsched.settings.lanes import EngineSettings, LaneSettings

_UNOPENED_REMEMBERED = 1000
_ITEMS_A_STEP = 4
_LONG_RECEIPT = 1000
_ONE_LIST = invalid("op", "a message may hold only one list")


class MessageReader:
    def __init__(
        self,
        settings: EngineSettings,
        context: Context,
        lanes: Lanes,
        quarantine: Quarantine,
        service: rows.ServiceRow,
        unopened: dict[str, dict[str, int]],
    ) -> None:
        # Lanes that do not exist share one count, since anyone can name any number of them.
        self.stray_seq = service.stray_seq
        # The seqs used for lanes that a template could open. The rest count on from a floor.
        self.unopened = unopened
        self.unopened_seq = service.unopened_seq
        self._settings = settings
        self._context = context
        self._lanes = lanes
        self._quarantine = quarantine

    def read(self, message: Received) -> Iterator[None]:
        limits, name = self._context.limits, message.lane
        lane = self._lanes.open.get(name)
        results: list[bytes] = []
        arrival = Arrival(message.arrived_ns, message.waited_ns)
        try:
            trial = None if lane else self._trial_lane(name)
        except Refusal as refusal:
            yield from self._answer_stray(message, refusal)
            return
        try:
            self._quarantine.require_harmless(message.topic, message.body)
            items = read_items(message.body, limits)
        except Refusal as refusal:
            items = []
            results.append(to_json(refusal.result()))
        unreadable, checked, listed = bool(results), False, False
        items.reverse()
        while items:
            item = items.pop()
            op = item.get("op") if isinstance(item, dict) else None
            checked |= op == "check"
            if op == "list" and listed:
                # Each may give a thousand jobs, so an array of them would give millions.
                results.append(to_json(labels(item, limits) | _ONE_LIST.result()))
                continue
            listed |= op == "list"
            if trial and not lane:
                result = yield from in_steps(trial.request(message.channel, item, arrival))
                if _would_change(item, result):
                    try:
                        lane = self._open(name)
                    except Refusal as refusal:
                        result = refusal.result()
            if lane:
                answer = lane.request(message.channel, item, arrival)
                result = answer if isinstance(answer, dict) else (yield from answer)
            if "id" not in result or "ref" in item:
                result = labels(item, limits) | result
            results.append(to_json(result))
            if items and not len(results) % _ITEMS_A_STEP:
                yield
        if len(results) > _LONG_RECEIPT:
            message.next_step_is_long = True
            yield
        if lane is None:
            self._answer_unopened(name, results, with_status=checked)
            return
        lane.receipt(results, unreadable=unreadable)
        if checked:
            self._lanes.statuses.asked(name)

    def read_plain(self, message: Received, rule: IntakeRule) -> Iterator[None]:
        refusal = None
        try:
            self._quarantine.require_harmless(message.topic, message.body)
            require_short(message.body, self._settings.limits)
        except Refusal as unreadable:
            refusal = unreadable
        plain = PlainMessage(rule, message.topic, message.body, message.properties, refusal)
        arrival = Arrival(message.arrived_ns, message.waited_ns)
        yield from in_steps(self._lanes.open[message.lane].request(INTAKE, plain, arrival))

    def take_seqs(self, lane: Lane) -> None:
        """Have a new lane go on from what was said in its name."""
        if (seqs := self.unopened.pop(lane.name, None)) is not None:
            self._context.changes.tables[rows.UNOPENED][lane.name] = None
        elif self.unopened_seq:
            seqs = dict.fromkeys(("receipts", "status"), self.unopened_seq)
        lane.seqs.update(seqs or {})

    def _template_for(self, name: str) -> LaneSettings:
        limit = self._settings.limits.max_lanes
        if (settings := self._settings.for_lane(name)) is None:
            hint = did_you_mean(name, list(self._settings.named_lanes())[:100])
            raise Refusal("unknown_lane", f"no lane or template has this name{hint}")
        if len(self._lanes.open) >= limit:
            raise Refusal("too_many_lanes", f"no further lane can open; max_lanes is {limit}")
        return settings

    def _trial_lane(self, name: str) -> Lane:
        """A lane stays open for good, so only a request that would change it may open it."""
        context = Context.create(self._settings, self._context.latest_ns, str)
        context.trial = True
        return Lane(name, self._template_for(name), context)

    def _open(self, name: str) -> Lane:
        self._lanes.open[name] = lane = Lane(name, self._template_for(name), self._context)
        log.info("lane.opened", lane=name)
        self.take_seqs(lane)
        lane.follow_settings()
        return lane

    def _answer_unopened(self, name: str, results: list[bytes], *, with_status: bool) -> None:
        settings, table = self._settings.for_lane(name), self._context.changes.tables[rows.UNOPENED]
        assert settings is not None
        self.take_seqs(lane := Lane(name, settings, self._context))
        lane.receipt(results)
        if with_status:
            lane.report(self._settings.node, retain=False)
        self.unopened[name] = table[name] = lane.seqs
        if len(self.unopened) > _UNOPENED_REMEMBERED:
            oldest = next(iter(self.unopened))
            self.unopened_seq = max(self.unopened_seq, *self.unopened.pop(oldest).values())
            table[oldest] = None

    def _answer_stray(self, message: Received, refusal: Refusal) -> Iterator[None]:
        limits, name = self._settings.limits, message.lane
        items: list[Any] = [None]
        with suppress(Refusal):
            items = read_items(message.body, limits)
        results = []
        for item in items:
            results.append(to_json(labels(item, limits) | refusal.result()))
            yield
        self.stray_seq += 1
        head = to_json({"type": "receipt", "lane": name, "seq": self.stray_seq})
        body = b'%b,"results":[%b]}' % (head[:-1], b",".join(results))
        topic = self._context.topics.of(name, "receipts")
        self._context.outbox.stage(Outgoing(name, "receipts", topic, body))


def _would_change(item: Any, result: Fields) -> bool:
    """Whether a request would leave something behind in an empty lane."""
    if result["status"] == "rejected":
        # The refusal of a job with a key is noted.
        return result["reason"] == "infeasible" and "key" in item
    return "token" in item or item.get("op") in (
        None,
        "submit",
        "recur",
        "advance",
        "pause",
        "configure",
    )
