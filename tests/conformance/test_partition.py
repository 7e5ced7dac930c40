import asyncio

import aiohttp
import pytest

from streamsched.client import Client
from tests.client.support import take
from tests.conformance.relayed_cluster import RelayedCluster
from tests.support.brokers import free_port
from tests.support.waiting import until


@pytest.mark.slow
@pytest.mark.parametrize("how", ["cut", "silence"])
async def test_the_service_and_a_worker_leave_a_server_that_is_cut_off(tmp_path, how, caplog):
    caplog.set_level("INFO", "streamsched")
    http, readiness = f"127.0.0.1:{free_port()}", []

    async def ask_readiness():
        async with aiohttp.ClientSession() as web:
            while True:
                async with web.get(f"http://{http}/readyz") as answer:
                    readiness.append(answer.status)
                await asyncio.sleep(0.01)

    with RelayedCluster(tmp_path, '[lanes.default]\nslot = "20ms"') as cluster:
        # With its journal on the majority, only the MQTT sessions can notice.
        journal_url = cluster.url.partition(",")[2] if how == "cut" else cluster.url
        (node,) = await cluster.start("a", url=journal_url, flags=["--http", http])
        async with (
            Client(cluster.broker_url, timeout=90) as client,
            client.worker() as worker,
            Client(cluster.majority_url, timeout=90) as producer,
        ):
            await producer.submit(id="before", deadline_in="1h")
            assert (await take(worker))[0].id == "before"
            asking = asyncio.create_task(ask_readiness())
            logged = len(node.log)
            caplog.clear()
            cluster.isolate_first(how)
            await until(lambda: "client.reconnected" in caplog.text, timeout=90)
            # Recurring, since a worker with no name misses what is sent while it moves.
            await producer.recur("after", period="200ms", deadline_in="1s")
            assert (await take(worker))[0].recurring == "after"
            await until(lambda: readiness[-1] == 200)
            asking.cancel()
            await asyncio.wait([asking])
        assert 503 in readiness
        assert "broker.unavailable" in node.log[logged:]
