"""Tells the broker that this node is online, and makes sure that it is the only one of its name."""

import asyncio
import secrets
from contextlib import suppress
from importlib.metadata import version

from pydantic import ValidationError

from streamsched.broker import Connection, Incoming, connect
from streamsched.errors import StreamschedError
from streamsched.protocol.messages import Node
from streamsched.protocol.topics import Topics
from streamsched.settings.broker import BrokerSettings

_ANSWER_TIMEOUT_S = 2.0


class NodeTaken(StreamschedError):
    pass


class Presence:
    def __init__(self, topics: Topics, node: str) -> None:
        self.topic = topics.node(node)
        self.probe_topic = topics.probe(node)
        self._online = Node(
            node=node, online=True, instance=secrets.token_hex(8), version=version("streamsched")
        )

    def message(self, *, online: bool) -> bytes:
        return self._online.model_copy(update={"online": online}).model_dump_json().encode()

    async def require_alone(self, broker: BrokerSettings, client_id: str) -> None:
        """Look under another client id, since using our own would throw a rival off the broker.

        A retained "online" may be left over from a broker's crash, so only a fresh one counts.
        """
        claimed, answered = asyncio.Event(), asyncio.Event()

        def on_message(connection: Connection, incoming: Incoming) -> None:
            connection.ack(incoming)
            with suppress(ValidationError):
                node = Node.model_validate_json(incoming.payload)
                if node.online and node.instance != self._online.instance:
                    (claimed if incoming.retained else answered).set()

        scout_id = f"{client_id}-{self._online.instance}"
        async with connect(broker, client_id=scout_id, on_message=on_message) as scout:
            await scout.subscribe([self.topic], qos=0)
            # By the time this one is answered, the retained message has come if there is one.
            await scout.subscribe([self.probe_topic], qos=0)
            if claimed.is_set():
                await scout.send(self.probe_topic, b'{"type":"probe"}')
                with suppress(TimeoutError):
                    async with asyncio.timeout(_ANSWER_TIMEOUT_S):
                        await answered.wait()
        if answered.is_set():
            raise NodeTaken(
                f"another streamsched is already connected with the client id {client_id}; "
                "stop it, or give this one its own prefix"
            )
