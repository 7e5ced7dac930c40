"""What becomes of each outgoing message: sent, confirmed, refused, or cut off."""

from streamsched import log
from streamsched.engine.engine import Engine
from streamsched.engine.outbox import Attempt, Outgoing
from streamsched.engine.ticket import Stage
from streamsched.protocol.parsing import Refusal

# A message that is first in line this many times when the broker hangs up is taken as the cause.
_HANG_UPS = 5


class Delivery:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._outbox = engine.outbox

    def connected(self) -> None:
        engine = self._engine
        engine.context.dispatching = True
        for desk in engine.desks.values():
            if desk.lane.timebase.wall:
                # Answers may be waiting at the broker, so silence until now proves nothing.
                for ticket in list(desk.lane.awaiting.values()):
                    desk.lane.await_answer(ticket)
            engine.touch(desk)

    def disconnected(self) -> None:
        self._engine.context.dispatching = False
        if first := self._outbox.oldest_in_flight():
            first.hang_ups += 1
            if first.hang_ups >= _HANG_UPS:
                self.confirmed(first, "the broker hangs up whenever it is sent")
        for message in self._outbox.reset():
            self._recall(message)

    def next_message(self, now_ns: int) -> Outgoing | None:
        """The next message to publish. The caller owes `confirmed` or `disconnected` for it."""
        while self._outbox.can_send():
            message = self._outbox.take(now_ns)
            if (attempt := message.attempt) is None:
                return message
            if attempt.sent or now_ns < attempt.stale_ns:
                attempt.sent = True
                return message
            self._outbox.land(message)
            self._recall(message)
        return None

    def confirmed(self, message: Outgoing, refusal: str | None) -> None:
        # A refused alarm may be the only word of a job's end, so it is kept and sent again.
        keep = refusal is not None and message.channel == "alarms"
        if not self._outbox.land(message, keep=keep):
            return
        if refusal is not None:
            log.error("broker.publish_refused", topic=message.topic, cause=refusal)
            self._refused(message, f"the broker refused {message.topic}: {refusal}")
        elif attempt := message.attempt:
            attempt.unconfirmed -= 1
            if not attempt.unconfirmed and self._is_current(message.lane, attempt):
                desk = self._engine.desks[message.lane]
                desk.lane.delivered(attempt.ticket, attempt.slot)
                if desk.lane.awaiting:
                    self._engine.touch(desk)

    def _refused(self, message: Outgoing, detail: str) -> None:
        if (desk := self._engine.desks.get(message.lane)) is None:
            return
        lane = desk.lane
        if attempt := message.attempt:
            if self._is_current(message.lane, attempt):
                lane.fail(attempt.ticket, Refusal("publish_refused", detail))
        elif message.about:
            fields = {**message.about, "reason": "publish_refused", "detail": detail}
            lane.voice.alarm("failed", lane.now, fields)
            lane.counts["failed"] += 1
        else:
            return
        self._engine.touch(desk)

    def _recall(self, message: Outgoing) -> None:
        if (attempt := message.attempt) and self._is_current(message.lane, attempt):
            desk = self._engine.desks[message.lane]
            desk.lane.recall(attempt.ticket, sent=attempt.sent)
            self._engine.touch(desk)

    def _is_current(self, lane: str, attempt: Attempt) -> bool:
        """False once an answer, a cancellation or a later attempt has overtaken it."""
        ticket = attempt.ticket
        return (
            ticket.stage is Stage.UNCONFIRMED
            and ticket.attempt == attempt.number
            and self._engine.desks[lane].lane.jobs.live.get(ticket.id) is ticket
        )
