"""Keeping a session's messages in order when the cluster's own servers are the MQTT broker.

nats-server sends what the last owner left unacknowledged only after `ack_wait`, behind newer
messages. Resetting the consumers behind the session makes them start from the oldest instead.
"""

import asyncio
from contextlib import suppress
from typing import Any

from streamsched.broker import BrokerError, connect
from streamsched.cluster.nats_client import NatsClient, Unavailable
from streamsched.embedded.nats_sessions import consumer_prefix
from streamsched.node.runner import Session

_STREAM = "$MQTT_msgs"
_TIMEOUT_S = 3.0


async def rewind_session(nats: NatsClient, session: Session) -> None:
    """Does nothing for another broker's session. Failing costs order, but loses no message."""
    with suppress(Unavailable, BrokerError, TimeoutError):
        async with asyncio.timeout(_TIMEOUT_S):
            names = await _consumer_names(nats, session.client_id)
            consumers = await _describe(nats, names)
            if any(each.get("push_bound") for each in consumers):
                # A frozen owner is still attached, and would be sent everything again.
                async with connect(
                    session.broker,
                    client_id=session.client_id,
                    on_message=lambda *_: None,
                    persistent=True,
                ):
                    pass
            while any(each.get("push_bound") for each in consumers):
                await asyncio.sleep(0.02)
                consumers = await _describe(nats, names)
            for consumer in consumers:
                if consumer["num_ack_pending"]:
                    await nats.api(f"CONSUMER.RESET.{_STREAM}.{consumer['name']}")


async def _consumer_names(nats: NatsClient, client_id: str) -> list[str]:
    names: list[str] = []
    if await nats.api(f"STREAM.INFO.{_STREAM}") is None:
        return names
    while page := await nats.api(f"CONSUMER.NAMES.{_STREAM}", offset=len(names)):
        names += page["consumers"] or []
        if not page["consumers"] or len(names) >= page["total"]:
            break
    return [name for name in names if name.startswith(consumer_prefix(client_id))]


async def _describe(nats: NatsClient, names: list[str]) -> list[dict[str, Any]]:
    found = [await nats.api(f"CONSUMER.INFO.{_STREAM}.{name}") for name in names]
    return [each for each in found if each]
