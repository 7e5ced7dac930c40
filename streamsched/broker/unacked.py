"""Received messages that await an answer, which MQTT wants in the order of receipt. No I/O."""

from collections import deque
from collections.abc import Iterable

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

    def finish(self, dealt_with: Iterable[Incoming]) -> bytes:
        """The answers that may leave, now that these messages are dealt with."""
        order, by_mid, finished = self._order, self._by_mid, self._finished
        for incoming in dealt_with:
            # Brokers reuse ids at once, so a second ack could take away some other message.
            if by_mid.get(incoming.mid) is incoming:
                finished.add(incoming.mid)
        answers = []
        while finished and (mid := order[0].mid) in finished:
            finished.remove(mid)
            del by_mid[mid]
            answers.append(encode_answer(PUBACK if order.popleft().qos == 1 else PUBREC, mid))
        return b"".join(answers)
