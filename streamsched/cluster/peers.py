"""Carries questions between the nodes of a cluster, as NATS requests."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from nats import errors
from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.aio.subscription import Subscription

from streamsched.cluster.bucket import CLAIM, LEASE, Bucket
from streamsched.cluster.nats_client import NatsClient, storage_name
from streamsched.cluster.records import Heartbeat, UnitClaim
from streamsched.node.peers import NotTaken, Unanswered
from streamsched.node.state import NodeState

_LOOK_S = 0.1
_ANSWERS_AT_ONCE = 256


class NatsPeers:
    def __init__(
        self, state: NodeState, nats: NatsClient, bucket: Bucket, term: Callable[[], str]
    ) -> None:
        self._state = state
        self._nats = nats
        self._bucket = bucket
        self._term = term
        self._answering: set[asyncio.Task[None]] = set()
        self._room = asyncio.Semaphore(_ANSWERS_AT_ONCE)

    def unit_of(self, lane: str) -> str:
        return self._bucket.layout.unit_of(lane)

    def owner_of(self, lane: str) -> str | None:
        claim = self._bucket.get(CLAIM + self.unit_of(lane), UnitClaim)
        return claim.node if claim else None

    async def ask(self, node: str, question: bytes, timeout_s: float) -> bytes:
        client, lease = self._nats.current, self._bucket.get(LEASE + node, Heartbeat)
        if client is None or lease is None:
            raise NotTaken(f"node {node} cannot be reached")
        asking = asyncio.create_task(client.request(self._subject(lease.term), question, timeout_s))
        try:
            # A node that is frozen or cut off loses its lease long before the time is up.
            while not (await asyncio.wait([asking], timeout=_LOOK_S))[0]:
                if self._bucket.get(LEASE + node, Heartbeat) != lease:
                    raise Unanswered(f"node {node} has left the cluster")
            reply = asking.result()
        except errors.NoRespondersError:
            raise NotTaken(f"node {node} cannot be reached") from None
        except errors.MaxPayloadError:
            raise NotTaken(f"the message is over NATS's max_payload; ask node {node}") from None
        except (errors.Error, OSError):
            raise Unanswered(f"node {node} does not answer") from None
        finally:
            asking.cancel()
        if not reply.data:
            raise Unanswered(f"the answer of node {node} is over NATS's max_payload")
        return reply.data

    async def listen(self) -> None:
        """Answer other nodes until cancelled, through any number of connections and leases."""
        known: tuple[Client, str] | None = None
        subscription: Subscription | None = None
        try:
            while True:
                client, term = self._nats.current, self._term()
                if client and term and known != (client, term):
                    with suppress(errors.Error, OSError):
                        if subscription and known and known[0] is client:
                            known = None
                            await subscription.unsubscribe()
                        subscription = await client.subscribe(self._subject(term), cb=self._take)
                        known = client, term
                await asyncio.sleep(_LOOK_S)
        finally:
            for task in self._answering:
                task.cancel()

    def _subject(self, term: str) -> str:
        # Two processes may have one name, but never one term. No prefix has a "$", so no journal
        # stores these, and the start keeps MQTT clients out as it does for the journal.
        return f"$STREAMSCHED.$ask.{storage_name(self._state.settings.prefix)}.{term}"

    async def _take(self, question: Msg) -> None:
        await self._room.acquire()
        self._answering.add(task := asyncio.create_task(self._answer(question)))
        task.add_done_callback(self._answering.discard)

    async def _answer(self, question: Msg) -> None:
        try:
            if answer_peer := self._state.answer_peer:
                answer = await answer_peer(question.data)
                with suppress(errors.Error, OSError):
                    try:
                        await question.respond(answer)
                    except errors.MaxPayloadError:
                        await question.respond(b"")
        finally:
            self._room.release()
