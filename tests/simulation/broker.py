"""An at-least-once broker with one persistent session, and the connections to it."""

from collections import deque

from tests.simulation.record import MS, Outbound, Violation

REFUSED_TOPIC = "devices/forbidden"
_DELIVERY_WINDOW = 20


class Broker:
    def __init__(self, timeline, record, random):
        self.timeline = timeline
        self.record = record
        self.random = random
        self.connection = None
        self.on_publish = None
        self.slow_until = 0
        self.session = []  # not yet acknowledged, oldest first
        self._acknowledged = deque(maxlen=6)

    def accept(self, message):
        # A wrapper, since a producer that retries puts the same message in twice.
        self.session.append([message])
        self.deliver()

    def deliver(self):
        if connection := self.connection:
            for entry in self.session[:_DELIVERY_WINDOW]:
                connection.offer(entry)

    def forget_acknowledgements(self):
        """As after a restart from an earlier save."""
        again = list(self._acknowledged)[self.random.randrange(7) :]
        self._acknowledged.clear()
        self.session[:0] = [[message] for message in again]

    def acknowledged(self, entry):
        self.session = [each for each in self.session if each is not entry]
        self._acknowledged.append(entry[0])
        self.deliver()

    def published(self, message):
        if message.topic == REFUSED_TOPIC:
            return "Not authorized"
        self.record.outbound.append(message)
        self.on_publish(message)
        return None

    def latency(self):
        slow = self.timeline.now < self.slow_until
        return self.random.randrange(150 * MS if slow else MS // 2)


class Pipe:
    """One direction of a connection: in order, and never with a hole."""

    def __init__(self, broker):
        self.held_until = 0
        self.packets = deque()
        self._broker = broker
        self._last = 0

    def send(self, action, *arguments):
        timeline = self._broker.timeline
        self._last = max(self._last, timeline.now + self._broker.latency())
        self.packets.append((action, arguments))
        timeline.at(self._last, self._arrive)

    def pass_one(self):
        action, arguments = self.packets.popleft()
        action(*arguments)

    def _arrive(self):
        if self.packets and self._broker.timeline.now < self.held_until:
            self._broker.timeline.at(self.held_until, self._arrive)
        elif self.packets:
            self.pass_one()


class Connection:
    """The service's end of one connection."""

    def __init__(self, broker, service, window):
        self.confirmations = 0
        self._broker = broker
        self._service = service
        self._window = window
        self._unconfirmed = 0
        self._unflushed = []
        self._offered = {}
        self._unanswered = deque()
        self._up, self._down = Pipe(broker), Pipe(broker)

    @property
    def room(self):
        return max(0, self._window - self._unconfirmed)

    def publish(self, topic, payload, token, **_):
        self._service.step("publish")
        self._unconfirmed += 1
        self._unflushed.append((topic, payload, token))

    def flush(self):
        timeline = self._broker.timeline
        for topic, payload, token in self._unflushed:
            message = Outbound(topic, payload, timeline.now, timeline.wall)
            self._up.send(self._reach_broker, message, token)
        self._unflushed.clear()
        self._service.step("flush")

    def ack(self, entry):
        self._service.step("ack")
        if self._broker.connection is self:
            if self._unanswered.popleft() is not entry:
                raise Violation("PUBACKs leave out of order")
            self._up.send(self._broker.acknowledged, entry)

    def offer(self, entry):
        if id(entry) not in self._offered:
            self._offered[id(entry)] = entry
            self._down.send(self._reach_service, entry)

    def silence(self, until):
        self._up.held_until = self._down.held_until = until

    def close(self):
        """Some of what the service wrote still arrives; nothing more comes back."""
        self._broker.connection = None
        for _ in range(self._broker.random.randint(0, len(self._up.packets))):
            self._up.pass_one()
        self._up.packets.clear()
        self._down.packets.clear()

    def _reach_broker(self, message, token):
        self._down.send(self._confirm, token, self._broker.published(message))

    def _reach_service(self, entry):
        timeline, message = self._broker.timeline, entry[0]
        self._unanswered.append(entry)
        message.deliveries.append((timeline.now, timeline.wall))
        topic = message.topic or f"streamsched/{message.lane}/{message.channel}"
        self._service.loop.receive(topic, message.body, (self, entry))
        message.deliveries[-1] = timeline.now, timeline.wall  # as the service read the clock

    def _confirm(self, token, refusal):
        self._unconfirmed -= 1
        self.confirmations += 1
        self._service.loop.confirmed([token], refusal)
