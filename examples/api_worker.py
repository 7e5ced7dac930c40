"""Call a rate-limited API. A call that fails is tried again, within the rate and the deadline.

streamsched serve --config examples/api_worker.toml
python examples/api_worker.py
"""

import asyncio

from streamsched.client import Assignment, Client

ORDERS = ["order-1", "order-2", "order-3", "order-4"]
UNDER_WAY = ("pending", "dispatched", "awaiting_ack")


async def call_api(job: Assignment) -> None:
    """Stands for an HTTP request, one of which fails the first time."""
    await asyncio.sleep(0.05)
    if job.id == "order-2" and job.attempt == 1:
        raise ConnectionError("503 Service Unavailable")
    print(f"{job.id} sent on attempt {job.attempt}")


async def main() -> None:
    async with Client(lane="api") as client, client.worker() as worker:
        working = asyncio.create_task(worker.run(call_api, concurrency=4))
        await client.submit_many({"id": order, "deadline_in": "30s"} for order in ORDERS)
        for order in ORDERS:
            while (state := (await client.lookup(order)).state) in UNDER_WAY:
                await asyncio.sleep(0.1)
            print(f"{order} is {state}")
        working.cancel()


if __name__ == "__main__":
    asyncio.run(main())
