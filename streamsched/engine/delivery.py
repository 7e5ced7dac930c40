"""What becomes of each outgoing message: sent, confirmed, refused, or cut off."""

from streamsched import log
from streamsched.engine.engine import Engine
from streamsched.engine.messages import Outgoing
from streamsched.engine.rows import FORWARD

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
        self._lanes = engine.lanes

    def connected(self) -> None:
        self._engine.context.dispatching = True
        for lane in self._lanes.open.values():
            lane.connected()
            self._lanes.touch(lane)

    def stop_dispatching(self) -> None:
        self._engine.context.dispatching = False
        for lane in self._lanes.open.values():
            lane.stand_by()
            if lane.busy:
                self._lanes.touch(lane)

    def disconnected(self, steady_ns: int) -> None:
        self._engine.context.dispatching = False
        first = self._outbox.oldest_in_flight()
        if first and (first.channel == FORWARD or len(first.body) > _SUSPECT_BYTES):
            first.hang_ups += 1
            if first.hang_ups >= _HANG_UPS:
                self.confirmed(first, _HANGS_UP, steady_ns)
        for message in self._outbox.reset():
            assert message.attempt
            (lane := self._lanes.open[message.lane]).cut_off(message.attempt, steady_ns)
            self._lanes.touch(lane)
        self.stop_dispatching()

    def can_send(self, room: int) -> bool:
        return self._outbox.can_send(room) or (room > 0 and self._lanes.can_hand_over)

    def next_message(self, now_ns: int, steady_ns: int, room: int) -> Outgoing | None:
        """The next message to publish. The caller owes `confirmed` or `disconnected` for it."""
        outbox = self._outbox
        if message := outbox.take_paced(now_ns):
            return message
        if self._lanes.hand_over(now_ns, steady_ns):
            return outbox.take_paced(now_ns)
        return outbox.take_unpaced(now_ns, room)

    def confirmed(self, message: Outgoing, refusal: str | None, steady_ns: int) -> None:
        # A refused alarm may be the only word of a job's end, so it is kept and sent again.
        alarm = refusal is not None and message.channel == "alarms"
        bare = _without_payload(message.body) if alarm and refusal in _UNSENDABLE else None
        if not self._outbox.land(message, keep=alarm and bare is None):
            return
        if self._lanes.any_held_up:
            self._lanes.retry_hand_over(message.lane)
        if bare:
            self._outbox.stage(Outgoing(message.lane, message.channel, message.topic, bare))
        if refusal is not None:
            log.error("broker.publish_refused", topic=message.topic, cause=refusal)
            if (message.about or message.attempt) and (lane := self._lanes.open.get(message.lane)):
                lane.refused(message, f"the broker refused {message.topic}: {refusal}", steady_ns)
                self._lanes.touch(lane)
        elif message.attempt:
            sender = self._lanes.open[message.lane]
            if sender.confirmed(message.attempt, steady_ns):
                self._lanes.touch(sender)


def _without_payload(body: bytes) -> bytes | None:
    """The same message with a null payload, if that makes it any shorter."""
    head, mark, payload = body.partition(b',"payload":')
    return head + mark + b"null}" if len(payload) > len(b"null}") else None
