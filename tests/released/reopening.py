"""Starts today's service on what a release stored, at a chosen time."""

from contextlib import asynccontextmanager

from tests.released.stored import clock_at, config_of, restore_cluster, restore_journal
from tests.support.cluster import Cluster
from tests.support.service import ServiceProcess, tapped

TEN_MINUTES_LATER = "2026-01-01T00:10:00Z"


@asynccontextmanager
async def reopened_journal(release, nats, folder, at=TEN_MINUTES_LATER):
    service = ServiceProcess(folder, config_of(release), nats.url, launcher=clock_at(at))
    restore_journal(release, service.data)
    async with tapped(nats.url, "device/#") as tap, service:
        yield tap


@asynccontextmanager
async def reopened_cluster(release, nats, folder):
    with Cluster(folder, config_of(release), nats.url) as cluster:
        await restore_cluster(release, cluster.url)
        node = cluster.node("new")
        node.launcher = clock_at(TEN_MINUTES_LATER)
        async with tapped(nats.url, "device/#") as tap, node:
            yield tap
