"""Received messages that await an answer, which MQTT wants in the order of receipt. No I/O."""

from collections import deque

from streamsched.broker.packets import PUBACK, PUBREC, Incoming, encode_answer


class Unacked:
    def __init__(self) -> None:
        self._order: deque[Incoming] = deque()
        self._by_mid: dict[int, Incoming] = {}
        self._finished: set[int] = set()  # the ids of those that wait for an earlier message

    def holds(self, copy: Incoming) -> bool:
        held = self._by_mid.get(copy.mid)
        return held is not None and (held.topic, held.payload) == (copy.topic, copy.payload)

    def add(self, incoming: Incoming) -> None:
        if (earlier := self._by_mid.get(incoming.mid)) is not None:
            # The broker has given up on that one, and an answer would now mean this one.
            self._order.remove(earlier)
            self._finished.discard(incoming.mid)
        self._by_mid[incoming.mid] = incoming
        self._order.append(incoming)

    def finish(self, incoming: Incoming) -> bytes:
        """The answers that may leave, now that this message is dealt with."""
        # Brokers reuse ids at once, so a second ack could take away some other message.
        if self._by_mid.get(incoming.mid) is not incoming:
            return b""
        order, finished = self._order, self._finished
        if order[0] is incoming and not finished:
            return self._answer_first()
        finished.add(incoming.mid)
        answers = []
        while order and order[0].mid in finished:
            finished.remove(order[0].mid)
            answers.append(self._answer_first())
        return b"".join(answers)

    def _answer_first(self) -> bytes:
        first = self._order.popleft()
        del self._by_mid[first.mid]
        return encode_answer(PUBACK if first.qos == 1 else PUBREC, first.mid)
