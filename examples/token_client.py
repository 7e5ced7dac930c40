"""Call an API that limits tokens. The lane keeps to the limit, and a 429 holds the whole lane.

streamsched serve --config examples/token_client.toml
python examples/token_client.py
"""

import asyncio
import time
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import aiohttp
from aiohttp import web

from streamsched.client import Assignment, Client, RetryAfter

TOKENS_A_SECOND = 1000
PROMPTS = {"summary": 700, "title": 30, "translation": 600, "tags": 50, "reply": 300}


@asynccontextmanager
async def token_server() -> AsyncIterator[str]:
    """Stands for the API, which answers 429 beyond its limit. Gives its URL."""
    spent: deque[tuple[float, int]] = deque()

    async def complete(request: web.Request) -> web.Response:
        tokens, now = (await request.json())["tokens"], time.monotonic()
        while spent and spent[0][0] <= now - 1:
            spent.popleft()
        if tokens + sum(amount for _, amount in spent) > TOKENS_A_SECOND:
            return web.Response(status=429, headers={"Retry-After": "1"})
        spent.append((now, tokens))
        return web.Response(text=f"{tokens} tokens used")

    app = web.Application()
    app.router.add_post("/complete", complete)
    runner = web.AppRunner(app)
    await runner.setup()
    try:
        await web.TCPSite(runner, "127.0.0.1", 0).start()
        yield f"http://127.0.0.1:{runner.addresses[0][1]}/complete"
    finally:
        await runner.cleanup()


async def main() -> None:
    async with (
        token_server() as url,
        aiohttp.ClientSession() as http,
        Client(lane="model") as client,
        client.worker() as worker,
    ):

        async def call(job: Assignment) -> None:
            if job.payload == "summary" and job.attempt == 1:
                # Another program on the same account takes all there is, unknown to the lane.
                (await http.post(url, json={"tokens": TOKENS_A_SECOND})).release()
            async with http.post(url, json={"tokens": job.cost}) as response:
                print(f"{job.payload}: {response.status} on attempt {job.attempt}")
                if response.status == 429:
                    raise RetryAfter(response.headers["Retry-After"])
                response.raise_for_status()

        working = asyncio.create_task(worker.run(call, concurrency=4))
        results = await client.submit_many(
            {"payload": name, "cost": tokens, "deadline_in": "1m"}
            for name, tokens in PROMPTS.items()
        )
        while [job async for job in client.jobs()]:
            await asyncio.sleep(0.1)
        for name, result in zip(PROMPTS, results, strict=True):
            print(f"{name} is {(await client.lookup(str(result.id))).state}")
        working.cancel()


if __name__ == "__main__":
    asyncio.run(main())
