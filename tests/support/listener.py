"""A device's view: what arrives on some topics, when, and with which properties."""

import secrets
import time
from contextlib import asynccontextmanager

from streamsched.broker import connect
from streamsched.settings.broker import BrokerSettings
from tests.support.waiting import until


class Listener:
    def __init__(self):
        self.messages, self.times = [], []
        self.connection = None

    @property
    def bodies(self):
        return [each.payload for each in self.messages]

    def hear(self, connection, incoming):
        self.messages.append(incoming)
        self.times.append(time.monotonic())
        connection.ack(incoming)

    async def wait_for(self, body):
        await until(lambda: body in self.bodies, timeout=90)


@asynccontextmanager
async def listening(url, topic_filter, name=None):
    """With a `name`, the broker keeps its session."""
    listener, client_id = Listener(), name or f"listener-{secrets.token_hex(4)}"
    async with connect(
        BrokerSettings(broker=url),
        client_id=client_id,
        on_message=listener.hear,
        persistent=name is not None,
    ) as listener.connection:
        await listener.connection.subscribe([topic_filter])
        yield listener
