"""Takes what a stopped single node's broker still holds for it into that node's journal."""

import asyncio
import secrets
import time
from contextlib import suppress
from itertools import count

from streamsched.broker import BrokerError, Connection, Incoming, connect
from streamsched.cluster.nats_client import ClusterError
from streamsched.engine.engine import Engine, Letter
from streamsched.journal.interface import Journal
from streamsched.journal.store import Store
from streamsched.node.pipeline import Pipeline
from streamsched.node.state import client_id
from streamsched.node.timings import Timings
from streamsched.settings.broker import BrokerSettings
from streamsched.settings.service import Settings

_QUIET_S = 2.0
# nats-server, which speaks only MQTT 3.1.1, holds messages back for `ack_wait`: 30 s by default.
_QUIET_NATS_S = 32.0
_LONGEST_S = 600.0
_NO_LIMIT = 2**62


async def quiet_time_s(broker: BrokerSettings) -> float:
    """How long an outside broker must be silent before it can be taken to hold nothing more."""
    modern = broker.model_copy(update={"mqtt_version": "5"})
    with suppress(BrokerError):
        async with connect(modern, client_id=secrets.token_hex(8), on_message=lambda *_: None):
            return _QUIET_S
    return _QUIET_NATS_S


async def drain_old_session(
    settings: Settings, broker: BrokerSettings, journal: Journal, quiet_s: float = _QUIET_S
) -> int:
    """Handle the old session's messages, publishing nothing. Returns how many there were."""
    store, run, serial = Store(journal), secrets.token_hex(6), count(1)
    # Every answer waits in the journal for the cluster to send.
    limits = settings.limits.model_copy(
        update={"max_outgoing": _NO_LIMIT, "max_outgoing_bytes": _NO_LIMIT}
    )
    roomy = settings.model_copy(update={"limits": limits})
    engine = Engine(roomy, await store.load(), time.time_ns(), lambda: f"{run}-{next(serial)}")
    pipeline = Pipeline(
        engine, store, time.time_ns, lambda token: token[0].ack(token[1]), Timings()
    )
    taken = 0

    def on_message(connection: Connection, incoming: Incoming) -> None:
        nonlocal taken
        taken += 1
        engine.receive(
            Letter(incoming.topic, incoming.payload, time.time_ns(), (connection, incoming))
        )

    session = client_id(settings, settings.node)
    async with connect(
        broker, client_id=session, on_message=on_message, persistent=True
    ) as connection:
        started = busy_at = time.monotonic()
        while time.monotonic() - busy_at < quiet_s or engine.can_read:
            if connection.lost.done():
                raise connection.lost.result()
            if engine.can_read:
                await pipeline.turn(None, save_all=True)
                busy_at = time.monotonic()
            if busy_at - started > _LONGEST_S:
                raise ClusterError("messages keep coming; pause the producers, and migrate again")
            await asyncio.sleep(0 if engine.can_read else 0.01)
        await pipeline.turn(None, save_all=True)
    return taken
