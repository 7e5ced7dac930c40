"""Reads one incoming message, item by item, and answers it with a receipt.

The caller touches the message's lane after each step.
"""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from pydantic_core import to_json

from streamsched import log
from streamsched.engine.inbound.quarantine import Quarantine
from streamsched.engine.lanes.lane import LiveLane, new_lane
from streamsched.engine.lanes.open_lanes import OpenLanes
from streamsched.engine.requests.plain_messages import Feedback, PlainMessage
from streamsched.engine.state import rows
from streamsched.engine.state.context import EngineContext
from streamsched.engine.state.messages import INTAKE, Answer, Arrival, Outgoing, Received
from streamsched.engine.state.steps import Fields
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
_LONG_RESULT_BYTES = 1024
_TOO_MANY_RESULTS = Refusal("too_large", "the receipt is full of results; look this up by itself")
_MISTAKES = ("invalid", "too_large", "queue_full", "too_many_lanes")
_ONE_LIST = invalid("op", "a message may hold only one list")


class MessageReader:
    def __init__(
        self,
        settings: EngineSettings,
        context: EngineContext,
        lanes: OpenLanes,
        quarantine: Quarantine,
        service: rows.ServiceRow,
        unopened: dict[str, dict[str, int]],
    ) -> None:
        # Lanes that do not exist share one count, since anyone can name any number of them.
        self.stray_seq = service.stray_seq
        # The seqs of the lanes that a template could open but has not. A lane that has been
        # dropped from here goes on from `unopened_seq`, so that no seq is used twice.
        self.unopened = unopened
        self.unopened_seq = service.unopened_seq
        self.settings = settings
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
            self._log_refusal(message, refusal.result())
        unreadable, checked, listed = bool(results), False, False
        wants_receipt, only_renewals, long_bytes = message.direct or not items, bool(items), 0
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
                result = yield from trial.request(message.channel, item, arrival)
                if _would_change(item, result):
                    try:
                        lane = self._open(name)
                    except Refusal as refusal:
                        result = refusal.result()
            if lane:
                result = yield from lane.request(message.channel, item, arrival)
            if "id" not in result or "ref" in item:
                result = labels(item, limits) | result
            if len(encoded := to_json(result)) > _LONG_RESULT_BYTES and op == "lookup":
                # Each may give a long result, so an array of them could give gigabytes.
                if long_bytes > limits.max_message_bytes:
                    encoded = to_json(labels(item, limits) | _TOO_MANY_RESULTS.result())
                long_bytes += len(encoded)
            results.append(encoded)
            if result["status"] == "rejected" and result["reason"] in _MISTAKES:
                self._log_refusal(message, result)
            trouble = result["status"] == "rejected" or "held" in result
            wants_receipt |= trouble or item.get("receipt", True)
            only_renewals &= op == "ready"
            if items and not len(results) % _ITEMS_A_STEP:
                yield
        if not wants_receipt:
            message.uneventful = only_renewals
            return
        if len(results) > _LONG_RECEIPT:
            message.next_step_is_long = True
            yield
        if lane is None:
            self._answer_unopened(name, results, with_status=checked)
            self._note_answer(message, results, self.unopened[name]["receipts"])
            return
        if unreadable:
            lane.count_unreadable()
        lane.receipt(results)
        self._note_answer(message, results, lane.seqs["receipts"])
        if checked:
            self._lanes.statuses.asked(name)

    def read_plain(self, message: Received, rule: IntakeRule) -> Iterator[None]:
        refusal = None
        try:
            self._quarantine.require_harmless(message.topic, message.body)
            require_short(message.body, self.settings.limits)
        except Refusal as unreadable:
            refusal = unreadable
        plain = PlainMessage(rule, message.topic, message.body, message.properties, refusal)
        arrival = Arrival(message.arrived_ns, message.waited_ns)
        yield from self._lanes.open[message.lane].request(INTAKE, plain, arrival)

    def read_feedback(self, message: Received) -> Iterator[None]:
        feedback = Feedback(message.topic, message.body, message.retained)
        with suppress(Refusal):
            self._quarantine.require_harmless(message.topic, message.body)
            lane = self._lanes.open[message.lane]
            yield from lane.request(INTAKE, feedback, Arrival(message.arrived_ns))

    def take_seqs(self, lane: LiveLane) -> None:
        """Have a new lane go on from the seqs that were used before it opened."""
        if (seqs := self.unopened.pop(lane.name, None)) is not None:
            self._context.changes.put(rows.UNOPENED, lane.name, None)
        elif self.unopened_seq:
            seqs = dict.fromkeys(("receipts", "status"), self.unopened_seq)
        lane.seqs.update(seqs or {})

    def _log_refusal(self, message: Received, result: Fields) -> None:
        """Someone who publishes by hand does not listen for the receipt."""
        context, about = self._context, {name: result[name] for name in ("reason", "detail")}
        context.sparse_log.warning(
            context.steady_ns, "message.rejected", lane=message.lane, **about
        )

    def _note_answer(self, message: Received, results: list[bytes], seq: int) -> None:
        if message.direct:
            message.answer = Answer(results, seq, self._context.changes.batch)
            self._context.changes.awaited = True

    def _template_for(self, name: str) -> LaneSettings:
        limit = self.settings.limits.max_lanes
        if (settings := self.settings.for_lane(name)) is None:
            hint = did_you_mean(name, list(self.settings.named_lanes())[:100])
            raise Refusal("unknown_lane", f"no lane or template has this name{hint}")
        if len(self._lanes.open) >= limit:
            raise Refusal("too_many_lanes", f"no further lane can open; max_lanes is {limit}")
        return settings

    def _trial_lane(self, name: str) -> LiveLane:
        """A lane stays open for good, so requests are first tried on one that is thrown away."""
        context = EngineContext.create(self.settings, self._context.latest_ns, str)
        context.trial = True
        return new_lane(name, self._template_for(name), context)

    def _open(self, name: str) -> LiveLane:
        self._lanes.add(lane := new_lane(name, self._template_for(name), self._context))
        log.info("lane.opened", lane=name)
        self.take_seqs(lane)
        lane.follow_settings()
        return lane

    def _answer_unopened(self, name: str, results: list[bytes], *, with_status: bool) -> None:
        settings, changes = self.settings.for_lane(name), self._context.changes
        assert settings is not None
        self.take_seqs(lane := new_lane(name, settings, self._context))
        lane.receipt(results)
        if with_status:
            lane.report(self.settings.node, retain=False)
        self.unopened[name] = lane.seqs
        changes.put(rows.UNOPENED, name, lane.seqs)
        if len(self.unopened) > _UNOPENED_REMEMBERED:
            oldest = next(iter(self.unopened))
            self.unopened_seq = max(self.unopened_seq, *self.unopened.pop(oldest).values())
            changes.put(rows.UNOPENED, oldest, None)

    def _answer_stray(self, message: Received, refusal: Refusal) -> Iterator[None]:
        limits, name = self.settings.limits, message.lane
        self._log_refusal(message, refusal.result())
        items: list[Any] = [None]
        with suppress(Refusal):
            items = read_items(message.body, limits)
        results = []
        for item in items:
            results.append(to_json(labels(item, limits) | refusal.result()))
            yield
        self.stray_seq += 1
        self._note_answer(message, results, self.stray_seq)
        head = to_json({"type": "receipt", "lane": name, "seq": self.stray_seq})
        body = b'%b,"results":[%b]}' % (head[:-1], b",".join(results))
        topic = self._context.topics.of(name, "receipts")
        self._context.outbox.stage(Outgoing(name, "receipts", topic, body))


def _would_change(item: Any, result: Fields) -> bool:
    """Whether a request would leave something behind in an empty lane."""
    if result["status"] == "rejected":
        # The lane keeps a note of each refused job that has a key.
        return result["reason"] == "infeasible" and "key" in item
    if item.get("op") == "ready":
        return bool(item.get("capacity", 1) or item.get("ref"))
    return "token" in item or item.get("op") in (
        None,
        "submit",
        "recur",
        "advance",
        "pause",
        "configure",
    )
