"""What becomes of each outgoing message: sent, confirmed, refused, or cut off."""

from streamsched import log
from streamsched.engine.engine import Engine
from streamsched.engine.outbox import FORWARD, Attempt, Outgoing
from streamsched.engine.ticket import Stage
from streamsched.engine.voice import without_payload
from streamsched.protocol.parsing import Refusal

# MQTT 3.1.1 can refuse only by hanging up. A large message, or one on a topic of a user's choice,
# is taken as the cause if it is first in line this many times.
_HANG_UPS = 5
_SUSPECT_BYTES = 64 * 1024
_HANGS_UP = "it hangs up whenever this is sent"
_UNSENDABLE = (_HANGS_UP, "Packet too large")


class Delivery:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._outbox = engine.outbox

    def connected(self, now_ns: int) -> None:
        engine = self._engine
        engine.set_time(now_ns)
        engine.context.dispatching = True
        for desk in engine.desks.values():
            if desk.lane.timebase.wall:
                # Answers may be waiting at the broker, so silence until now proves nothing.
                for ticket in list(desk.lane.awaiting.values()):
                    desk.lane.await_answer(ticket)
            engine.touch(desk)

    def disconnected(self) -> None:
        self._engine.context.dispatching = False
        first = self._outbox.oldest_in_flight()
        if first and (first.channel == FORWARD or len(first.body) > _SUSPECT_BYTES):
            first.hang_ups += 1
            if first.hang_ups >= _HANG_UPS:
                self.confirmed(first, _HANGS_UP)
        for message in self._outbox.reset():
            self._recall(message)

    def next_message(self, now_ns: int, room: int) -> Outgoing | None:
        """The next message to publish. The caller owes `confirmed` or `disconnected` for it."""
        while self._outbox.can_send(room):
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
        alarm = refusal is not None and message.channel == "alarms"
        bare = without_payload(message.body) if alarm and refusal in _UNSENDABLE else None
        if not self._outbox.land(message, keep=alarm and bare is None):
            return
        if bare:
            self._outbox.stage(Outgoing(message.lane, message.channel, message.topic, bare))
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
        elif about := message.about:
            ticket = lane.jobs.live.get(about["id"])
            if ticket and ticket.attempt:
                if ticket.stage is Stage.PENDING:
                    lane.scheduler.remove(ticket)
                lane.fail(ticket, Refusal("publish_refused", detail))
            elif lane.jobs.revise(about["id"], "dispatched", "failed"):
                fields = {**about, "reason": "publish_refused", "detail": detail}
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
