"""Takes what a stopped single node's broker still holds for it into that node's journal."""

import asyncio
import secrets
import time
from contextlib import suppress

from streamsched.broker import BrokerError, Connection, Incoming, connect
from streamsched.cluster.nats_client import ClusterError
from streamsched.journal.interface import Journal
from streamsched.journal.store import Store
from streamsched.node.host import AsyncioHost
from streamsched.node.loop import Loop
from streamsched.node.runner import recover_engine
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
    store, host = Store(journal), AsyncioHost()
    # Every answer waits in the journal for the cluster to send.
    limits = settings.limits.model_copy(
        update={"max_outgoing": _NO_LIMIT, "max_outgoing_bytes": _NO_LIMIT}
    )
    roomy = settings.model_copy(update={"limits": limits})
    loop = Loop(await recover_engine(roomy, store), store, host, Timings())
    loop.engine.outbox.shared = False
    taken = 0

    def on_message(connection: Connection, incoming: Incoming) -> None:
        nonlocal taken
        taken += 1
        if incoming.retained:
            connection.ack(incoming)
        else:
            token = connection, incoming
            loop.receive(incoming.topic, incoming.payload, token, incoming.properties)

    session, give_up = client_id(settings, settings.node), time.monotonic() + _LONGEST_S
    host.run(loop.turn)
    try:
        async with connect(
            broker, client_id=session, on_message=on_message, persistent=True
        ) as old:
            seen = None
            while seen != taken:
                if time.monotonic() > give_up:
                    raise ClusterError(
                        "messages keep coming; pause the producers, and migrate again"
                    )
                seen = taken
                await host.until(lambda: loop.settled)
                await asyncio.wait([old.lost], timeout=quiet_s)
                if old.lost.done():
                    raise old.lost.result()
            loop.stop_working()
            await host.until(lambda: loop.committer.settled)
    finally:
        await host.close()
    return taken
