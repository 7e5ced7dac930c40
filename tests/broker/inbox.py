"""A client that remembers what its callbacks were given."""

import uuid

from streamsched.broker import connect
from streamsched.settings.broker import BrokerSettings
from tests.support.waiting import until


class Inbox:
    def __init__(self, url, *, acks=True, **settings):
        given = isinstance(url, BrokerSettings)
        self.settings = url if given else BrokerSettings(broker=url, **settings)
        self.client_id = uuid.uuid4().hex
        self.acks = acks
        self.messages = []
        self.confirms = []

    def connect(self, **options):
        return connect(
            self.settings,
            client_id=self.client_id,
            on_message=self._on_message,
            on_confirm=lambda tokens, refusal: self.confirms.extend((t, refusal) for t in tokens),
            **options,
        )

    def _on_message(self, connection, incoming):
        self.messages.append(incoming)
        if self.acks:
            connection.ack(incoming)

    async def payloads(self, count):
        await until(lambda: len(self.messages) >= count)
        return [message.payload for message in self.messages]

    async def round_trip(self, payload=b"there and back", topic="echo"):
        self.messages.clear()
        async with self.connect() as connection:
            await connection.subscribe([topic])
            await connection.send(topic, payload)
            assert await self.payloads(1) == [payload]


def numbered(start, stop):
    return [b"%d" % number for number in range(start, stop)]
