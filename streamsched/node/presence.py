"""Tells the broker that this node is online, and makes sure that it is the only one of its name."""

import asyncio
import secrets
import time
from collections.abc import Collection
from contextlib import suppress
from importlib.metadata import version
from typing import Any

from pydantic import ValidationError

from streamsched.broker import Connection, Incoming, connect
from streamsched.errors import StreamschedError
from streamsched.protocol.messages import Node
from streamsched.protocol.roster import Roster, first_names
from streamsched.protocol.topics import Topics
from streamsched.settings.broker import BrokerSettings

_ANSWER_TIMEOUT_S = 2.0
_UNCLAIMED_TIMEOUT_S = 0.3
_ROSTER_INTERVAL_S = 0.25


class NodeTaken(StreamschedError):
    pass


class Presence:
    def __init__(self, topics: Topics, node: str) -> None:
        self.topic = topics.node(node)
        self.probe_topic = topics.probe(node)
        self._online = Node(
            node=node, online=True, instance=secrets.token_hex(8), version=version("streamsched")
        )
        self._told: object = None
        self._look_at = 0.0

    def roster_is_due(self, lanes: dict[str, Any], peers: Collection[str] = ()) -> bool:
        return time.monotonic() >= self._look_at and _gist(lanes, peers) != self._told

    def roster(
        self, connection: Connection, lanes: dict[str, Any], peers: Collection[str] = ()
    ) -> bytes:
        """Says "online", and with which lanes."""
        self._told, self._look_at = _gist(lanes, peers), time.monotonic() + _ROSTER_INTERVAL_S
        names = first_names(lanes, connection.terms.max_packet_bytes)
        roster = Roster(
            **dict(self._online), lane_count=len(lanes), lanes=names, peers=tuple(sorted(peers))
        )
        return roster.model_dump_json().encode()

    def message(self, *, online: bool) -> bytes:
        return self._online.model_copy(update={"online": online}).model_dump_json().encode()

    async def require_alone(self, broker: BrokerSettings, client_id: str) -> None:
        """Look under another client id, since using our own would throw a rival off the broker.

        A retained "online" may be left over from a broker's crash, so only a fresh one counts.
        And a broker may send it late or never, so the question is put unless "offline" is known.
        """
        claimed, answered, settled = asyncio.Event(), asyncio.Event(), asyncio.Event()

        def on_message(connection: Connection, incoming: Incoming) -> None:
            connection.ack(incoming)
            with suppress(ValidationError):
                node = Node.model_validate_json(incoming.payload)
                if node.online and node.instance != self._online.instance:
                    (claimed if incoming.retained else answered).set()
                if not (claimed.is_set() and incoming.retained):
                    settled.set()

        scout_id = f"{client_id}-{self._online.instance}"
        async with connect(broker, client_id=scout_id, on_message=on_message) as scout:
            await scout.subscribe([self.topic], qos=0)
            # On most brokers, the retained message is in by the time this one is answered.
            await scout.subscribe([self.probe_topic], qos=0)
            if not settled.is_set():
                await scout.send(self.probe_topic, b'{"type":"probe"}')
                await _wait(settled, _UNCLAIMED_TIMEOUT_S)
                if claimed.is_set() or not scout.terms.retains:
                    await _wait(answered, _ANSWER_TIMEOUT_S)
        if answered.is_set():
            raise NodeTaken(
                f"another streamsched is already connected with the client id {client_id}; "
                "stop it, or give this one its own prefix"
            )


def _gist(lanes: dict[str, Any], peers: Collection[str]) -> object:
    # Lanes are kept in the order of opening, so any change alters their number or the last.
    return len(lanes), next(reversed(lanes), None), set(peers)


async def _wait(event: asyncio.Event, seconds: float) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
