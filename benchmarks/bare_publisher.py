"""A program that only sleeps and publishes: what the machine and the broker add to any pacer."""

import asyncio
import subprocess
import sys
import time

from benchmarks.stage import subscribed, until
from streamsched.broker import Connection, Incoming
from tests.support.brokers import Mosquitto


async def arrivals_ms(slot_ms: int, seconds: int) -> list[float]:
    heard: list[float] = []

    def note(connection: Connection, incoming: Incoming) -> None:
        heard.append(1000 * time.time())
        connection.ack(incoming)

    with Mosquitto() as broker:
        command = [sys.executable, "-m", "benchmarks.bare_publisher", broker.url, str(slot_ms)]
        async with subscribed(broker.url, "bare", note):
            with subprocess.Popen(command) as publisher:
                try:
                    await until(lambda: len(heard) * slot_ms > 1000)
                    heard.clear()
                    await asyncio.sleep(seconds)
                finally:
                    publisher.kill()
    return heard


async def _publish(url: str, slot_s: float) -> None:
    async with subscribed(url, "unused", Connection.ack) as connection:
        while True:
            await asyncio.sleep(slot_s / 2)
            time.sleep(-time.time() % slot_s)  # a timer is less exact
            connection.publish("streamsched/bare", b"{}")
            connection.flush()


if __name__ == "__main__":
    asyncio.run(_publish(sys.argv[1], int(sys.argv[2]) / 1000))
