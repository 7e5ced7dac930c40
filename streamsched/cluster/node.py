"""One node of a cluster: it keeps a lease, claims its share of the units, and runs them."""

import asyncio
import time
from collections.abc import Coroutine
from contextlib import suppress
from itertools import islice
from typing import Any

from streamsched import log
from streamsched.cluster.bucket import CLAIM, LAYOUT, PROFILE, Bucket
from streamsched.cluster.lease import Lease
from streamsched.cluster.nats_client import (
    ClusterError,
    NatsClient,
    Unavailable,
    WriteConflict,
    open_nats,
)
from streamsched.cluster.online_status import OnlineStatus
from streamsched.cluster.peers import NatsPeers
from streamsched.cluster.placement import disagreements, place
from streamsched.cluster.records import SHARD, Profile, UnitClaim
from streamsched.cluster.servers import Servers
from streamsched.cluster.unit import Unit
from streamsched.node.state import NodeState
from streamsched.protocol.times import SECOND_NS
from streamsched.settings.broker import BrokerSettings

_POLL_S = 0.2
_HAND_OVER_S = 10.0
_LIST_INTERVAL_S = 2.0
_LISTED_LANES = 2000
_NOTICES = 20


async def run_cluster(state: NodeState, broker: BrokerSettings) -> None:
    """Run this node's share of the lanes until `state.stopping` is set, then hand them over."""
    async with open_nats(state.settings) as nats:
        await _Node(state, broker, nats).run()


class _Node:
    def __init__(self, state: NodeState, broker: BrokerSettings, nats: NatsClient) -> None:
        settings = state.settings
        self._state = state
        self._name = settings.node
        self._servers = Servers(nats, broker, settings.cluster_replicas)
        self._nats = nats
        self._bucket = Bucket(nats, settings.prefix)
        self._lease = Lease(
            self._bucket, self._name, settings.cluster_lease_ns / SECOND_NS, self._abandon_all
        )
        self._online_status = OnlineStatus(state, broker, lambda: self._lease.valid)
        self._peers = state.peers = NatsPeers(state, nats, self._bucket, lambda: self._lease.term)
        self._profile, self._profiled = Profile.of(settings), settings
        self._units: dict[str, Unit] = {}
        self._refused: set[str] = set()
        self._claims: dict[str, UnitClaim] = {}
        self._placed: dict[str, str] = {}
        self._disputed: dict[str, str] = {}
        self._notices: list[str] = []
        self._planned_at = -1
        self._tasks: list[asyncio.Task[Any]] = []

    async def run(self) -> None:
        stopping = self._spawn(self._state.stopping.wait())
        try:
            await _first_of(stopping, self._spawn(self._prepare()))
            if stopping.done():
                return
            steering = self._spawn(self._steer())
            status = self._online_status
            watching = self._servers.watch(status.client_id, lambda: status.connected)
            upkeep = map(
                self._spawn, (self._lease.keep(), status.run(), watching, self._peers.listen())
            )
            await _first_of(stopping, steering, *upkeep)
            steering.cancel()
            self._state.problem = "stopping"
            for unit in self._units.values():
                unit.stop()
            if draining := [unit.task for unit in self._units.values()]:
                await asyncio.wait(draining, timeout=_HAND_OVER_S)
        finally:
            self._abandon_all()
            for task in self._tasks:
                task.cancel()
            working = [unit.task for unit in self._units.values()]
            await asyncio.gather(*self._tasks, *working, return_exceptions=True)
            if self._lease.valid:
                await self._lease.give_up()

    def _spawn(self, work: Coroutine[Any, Any, Any]) -> asyncio.Task[Any]:
        self._tasks.append(task := asyncio.create_task(work))
        return task

    def _abandon_all(self) -> None:
        for unit in self._units.values():
            unit.abandon()

    async def _prepare(self) -> None:
        """Wait for the cluster, and add this node's lanes to its layout."""
        settings, bucket = self._state.settings, self._bucket
        while True:
            try:
                await bucket.create(settings.cluster_replicas)
                await bucket.refresh()
                if bucket.layout.migration and not bucket.layout.migrated:
                    raise ClusterError(
                        "a migration into this cluster is not finished; let `streamsched migrate` "
                        "end, or run it again"
                    )
                layout = bucket.layout.including(settings, settings.cluster_shards)
                if layout == bucket.layout:
                    break
                await bucket.write(LAYOUT, layout)
            except WriteConflict:
                pass
            except Unavailable as error:
                self._set_problem(f"waiting for the cluster: {error}")
                await asyncio.sleep(_POLL_S)
        if layout.shards not in (0, settings.cluster_shards):
            log.warning("cluster.shards_fixed", kept=layout.shards, ignored=settings.cluster_shards)

    async def _steer(self) -> None:
        while True:
            wrote = False
            if self._lease.valid:
                # Both errors can be ignored. An outage is reported when the lease lapses, and a
                # conflict is resolved by the next refresh.
                with suppress(Unavailable, WriteConflict):
                    await self._bucket.refresh()
                    wrote = await self._lease.revoke_expired() or await self._act()
            self._report()
            if not wrote:
                await asyncio.sleep(_POLL_S)

    async def _act(self) -> bool:
        """Bring this node a step nearer to the plan. True if that changed the bucket."""
        self._plan()
        self._reap()
        if self._profiled is not (settings := self._state.settings):  # They have been reloaded.
            self._profile, self._profiled = Profile.of(settings), settings
        term = self._lease.term
        changes = {
            "term": term,
            "refuses": tuple(sorted(self._refused)),
            "has_broker": self._online_status.has_broker,
        }
        profile = self._profile.model_copy(update=changes)
        if not self._lease.valid:
            return False
        if self._bucket.get(PROFILE + self._name, Profile) != profile:
            await self._bucket.write(PROFILE + self._name, profile)
            return True
        writes: dict[str, UnitClaim | None] = {}
        for name, target in self._placed.items():
            claim, unit = self._claims.get(name), self._units.get(name)
            if claim is None or claim.term != term:
                if unit:
                    unit.abandon()
                elif claim is None and target == self._name:
                    writes[name] = UnitClaim(node=self._name, term=term)
            elif target != self._name:
                if unit:
                    unit.stop()
                else:
                    writes[name] = None
            elif unit is None:
                self._units[name] = Unit(
                    name,
                    self._state,
                    self._servers.broker,
                    self._nats,
                    self._bucket,
                    lambda: self._lease.valid,
                )
            elif (lanes := self._lanes_to_list(unit, claim)) is not None:
                writes[name] = claim.model_copy(update={"lanes": lanes})
        for name, claim in writes.items():
            await self._bucket.write(CLAIM + name, claim)
            if claim is None:
                log.info("cluster.unit_handed_over", unit=name, to=self._placed[name])
        return bool(writes)

    def _reap(self) -> None:
        for name, unit in list(self._units.items()):
            if unit.refused:
                self._refused.add(name)
            elif unit.runner:
                self._refused.discard(name)
            if unit.task.done():
                del self._units[name]
                if not unit.task.cancelled():
                    unit.task.result()

    def _lanes_to_list(self, unit: Unit, claim: UnitClaim) -> tuple[str, ...] | None:
        age_s = time.monotonic() - self._bucket.entry(CLAIM + unit.name).seen_at
        if unit.runner and unit.name.startswith(SHARD) and age_s > _LIST_INTERVAL_S:
            lanes = tuple(islice(unit.runner.engine.lanes.open, _LISTED_LANES))
            return None if lanes == claim.lanes else lanes
        return None

    def _plan(self) -> None:
        bucket, state = self._bucket, self._state
        if self._planned_at == bucket.changes:
            return
        self._planned_at, self._claims, nodes = bucket.changes, bucket.claims(), bucket.nodes()
        holders = {unit: claim.node for unit, claim in self._claims.items()}
        self._placed = place(bucket.layout, nodes, holders)
        named = {lane for node in nodes.values() for lane in node.lanes}
        owners = {lane: holders.get(bucket.layout.unit_of(lane)) for lane in sorted(named)}
        state.owners = {lane: node for lane, node in owners.items() if node}
        state.owners |= {lane: each.node for each in self._claims.values() for lane in each.lanes}
        disputed = dict(islice(disagreements(nodes).items(), _NOTICES))
        for lane, sides in sorted(disputed.items() - self._disputed.items()):
            log.warning("cluster.settings_differ", lane=lane, nodes=sides)
        if self._disputed and not disputed:
            log.info("cluster.settings_agree")
        self._disputed = disputed

    def _post_notices(self) -> None:
        """Replace the notices that this class posted, and keep all others."""
        notices = [self._servers.notice] if self._servers.notice else []
        for lane, sides in self._disputed.items():
            notices.append(f"nodes have different settings for {lane}: {sides}")
        if notices != self._notices:
            others = [each for each in self._state.notices if each not in self._notices]
            self._state.notices, self._notices = others + notices, notices

    def _report(self) -> None:
        state, units = self._state, self._units
        self._post_notices()
        if not self._lease.valid:
            state.owners, self._planned_at = {}, -1
            self._set_problem(f"no lease: {self._lease.cause}")
            return
        troubles = (f"{name}: {unit.trouble}" for name, unit in units.items() if unit.trouble)
        # If the node has runners, they report a lost broker themselves.
        away = None if self._online_status.connected or state.runners else "the broker is away"
        if units and not state.runners:
            away = away or "its lanes are starting"
        self._set_problem(next(troubles, away))
        if not state.started.is_set():
            profile = self._bucket.nodes().get(self._name)
            mine = [units.get(name) for name, node in self._placed.items() if node == self._name]
            joined = profile and profile.has_broker and self._planned_at == self._bucket.changes
            if joined and all(unit and (unit.ready or unit.refused) for unit in mine):
                state.started.set()

    def _set_problem(self, problem: str | None) -> None:
        if problem != self._state.problem:
            if problem is None:
                log.info("cluster.available")
            elif self._state.started.is_set() or problem.startswith("waiting"):
                log.warning("cluster.unavailable", cause=problem)
        self._state.problem = problem


async def _first_of(*tasks: asyncio.Task[Any]) -> None:
    """Wait until one of the tasks ends, and raise its exception if it failed."""
    done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    for task in done:
        task.result()
