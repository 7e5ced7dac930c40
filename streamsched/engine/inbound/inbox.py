"""Messages that have come in and are not yet answered. The lanes take turns at being read.

MQTT wants PUBACKs in the order of arrival. So a message that waited long for its turn would hold
back all later PUBACKs, and the broker would stop sending for every lane. Such a message is
therefore stored unread, and acknowledged then.
"""

from collections import OrderedDict, deque
from typing import Any

from streamsched.core.gates import NEVER
from streamsched.engine.state import rows
from streamsched.engine.state.changes import BULKY_BYTES
from streamsched.engine.state.context import EngineContext
from streamsched.engine.state.messages import Received
from streamsched.protocol.times import MILLISECOND_NS

_LONGEST_WAIT_NS = 100 * MILLISECOND_NS
_MESSAGE_OVERHEAD_BYTES = 512

# A lane, and whether this is the queue for its workers' answers alone.
QueueKey = tuple[str, bool]


class Inbox:
    def __init__(self, context: EngineContext) -> None:
        self.bytes = 0
        self.stored: dict[str, Received] = {}
        self._context = context
        self._queues: OrderedDict[QueueKey, deque[Received]] = OrderedDict()
        self._unacknowledged: deque[Received] = deque()
        self._safe_tokens: list[Any] = []
        self._last_key = 0

    def add(self, message: Received, *, apart: bool) -> None:
        """With `apart`, a worker's answer does not wait behind its lane's other messages."""
        extras = len(message.topic) + (len(repr(message.properties)) if message.properties else 0)
        message.size = len(message.body) + extras + _MESSAGE_OVERHEAD_BYTES
        self.bytes += message.size
        if (queue := self._queues.get(key := (message.lane, apart))) is None:
            queue = self._queues[key] = deque()
            if apart:
                self._context.unread_acks[message.lane] = message.arrived_ns
        queue.append(message)
        message.next_step_is_long = len(message.body) > BULKY_BYTES
        if message.key:
            self.stored[message.key] = message
            self._last_key = int(message.key)
        else:
            self._unacknowledged.append(message)

    def pass_over(self, message: Received) -> None:
        """Acknowledge a message in its turn, unread."""
        if message.key:
            self._context.changes.put(rows.INBOX, message.key, None)
            return
        self._unacknowledged.append(message)
        self._mark_safe(message)

    def next_queue(self) -> QueueKey | None:
        outbox = self._context.outbox
        if self._queues and not outbox.full:
            # Few lanes can be over their share before the outbox is full.
            for key in self._queues:
                if not outbox.over_share(key[0]):
                    return key
        return None

    def take_turn(self, key: QueueKey) -> deque[Received]:
        self._queues.move_to_end(key)
        return self._queues[key]

    @property
    def next_step_is_long(self) -> bool:
        key = self.next_queue()
        return key is not None and self._queues[key][0].next_step_is_long

    @property
    def oldest_is_long(self) -> bool:
        return len(self._unacknowledged[0].body) > BULKY_BYTES

    def being_read(self, lane: str) -> Received | None:
        queue = self._queues.get((lane, False))
        return queue[0] if queue and queue[0].steps else None

    def finish(self, key: QueueKey) -> None:
        queue, (lane, apart) = self._queues[key], key
        message = queue.popleft()
        message.steps = None
        self.bytes -= message.size
        if not queue:
            del self._queues[key]
        if apart and queue:
            self._context.unread_acks[lane] = queue[0].arrived_ns
        elif apart:
            del self._context.unread_acks[lane]
        if message.key:
            del self.stored[message.key]
            self._context.changes.put(rows.INBOX, message.key, None)
        else:
            self._mark_safe(message)

    @property
    def store_ns(self) -> int:
        """When `store_oldest` is next due. A filling inbox stops this, to slow the broker down."""
        if not self._unacknowledged or 4 * self.bytes > self._context.limits.max_incoming_bytes:
            return NEVER
        oldest = self._unacknowledged[0]
        queue = self._queues.get((oldest.lane, False))
        # If the message ahead of this one had to be stored, this one will wait as long.
        first = queue[0] if queue and queue[0].key else oldest
        return min(first.arrived_ns, oldest.arrived_ns) + _LONGEST_WAIT_NS

    def store_oldest(self) -> None:
        message, changes = self._unacknowledged[0], self._context.changes
        self._last_key += 1
        message.key = str(self._last_key)
        self.stored[message.key] = message
        changes.put(rows.INBOX, message.key, rows.write_incoming(message))
        changes.bytes += len(message.body)
        self._mark_safe(message)

    def seal(self) -> list[Any]:
        """The tokens that the next commit makes safe, in order of arrival."""
        tokens, self._safe_tokens = self._safe_tokens, []
        return tokens

    def _mark_safe(self, message: Received) -> None:
        message.safe = True
        waiting = self._unacknowledged
        while waiting and waiting[0].safe:
            if not (oldest := waiting.popleft()).is_copy:
                self._safe_tokens.append(oldest.token)
            self._context.changes.awaited = True
