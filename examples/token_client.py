"""Call an API that limits requests and tokens, as fast as it allows and without a 429.

streamsched serve --config examples/token_client.toml
python examples/token_client.py

The producer, two workers and the API share a process only to keep the example in one file.
"""

import asyncio
import random
import statistics
import time
from bisect import bisect_left
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from datetime import UTC, date, datetime
from functools import partial
from itertools import accumulate

import aiohttp
from aiohttp import web

from streamsched.client import Assignment, Client, RetryAfter

CALLS = 500
MAX_TOKENS = 300


async def ask(client: Client, prompt: str) -> object:
    """No one knows yet how long the reply will be, so the job reserves the most that it can be."""
    cost = {"input": len(prompt.split()), "output": MAX_TOKENS}
    return await client.call(payload=prompt, cost=cost, deadline_in="5m")


async def complete(http: aiohttp.ClientSession, job: Assignment) -> object:
    request = {"prompt": job.payload, "max_tokens": MAX_TOKENS}
    async with http.post("/complete", json=request) as response:
        if response.status == 429:  # Another program on the same account could cause this.
            job.report_cost(0)
            raise RetryAfter(response.headers["Retry-After"])
        response.raise_for_status()
        reply = await response.json()
    job.report_cost(reply["usage"])
    return reply["text"]


async def main() -> None:
    api = Api()
    async with (
        api.serving() as url,
        aiohttp.ClientSession(url) as http,
        Client(lane="model") as client,
        asyncio.TaskGroup() as tasks,
    ):
        workers = [client.worker(), client.worker()]
        for worker in workers:
            tasks.create_task(worker.run(partial(complete, http), concurrency=8))
        prompts = ["word " * random.randint(100, 2000) for _ in range(CALLS)]
        replies = await asyncio.gather(*(ask(client, prompt) for prompt in prompts))
        for worker in workers:
            await worker.stop()
    print(f"{len(replies)} replies, and {api.refusals} calls refused with 429")
    print(f"{api.share_used('output'):.1%} of the limit on output tokens was used")


class Api:
    """Stands for a provider. It counts each call when it arrives, and knows nothing of the lane."""

    WINDOW_S = 4
    CALLS_A_DAY = 10_000

    def __init__(self) -> None:
        self.refusals = 0
        self._limits = {"requests": 200, "input": 200_000, "output": 20_000}
        self._calls: list[tuple[float, dict[str, int]]] = []
        self._calls_on: Counter[date] = Counter()

    @asynccontextmanager
    async def serving(self) -> AsyncIterator[str]:
        app = web.Application()
        app.router.add_post("/complete", self._complete)
        runner = web.AppRunner(app)
        await runner.setup()
        try:
            await web.TCPSite(runner, "127.0.0.1", 0).start()
            yield f"http://127.0.0.1:{runner.addresses[0][1]}"
        finally:
            await runner.cleanup()

    def share_used(self, name: str) -> float:
        """At full use, a whole limit's worth would be spent in exactly one window."""
        limit, times = self._limits[name], [at for at, _ in self._calls]
        totals = list(accumulate(spent[name] for _, spent in self._calls))
        took_s = [
            at - times[bisect_left(totals, total - limit)]
            for at, total in zip(times, totals, strict=True)
            if total > limit
        ]
        return self.WINDOW_S / statistics.mean(took_s)

    async def _complete(self, request: web.Request) -> web.Response:
        body = await request.json()
        await asyncio.sleep(random.uniform(0, 0.04))  # the way to the provider
        output = random.randint(20, body["max_tokens"])
        usage = {"input": len(body["prompt"].split()), "output": output}
        if not self._admit({"requests": 1, **usage}):
            self.refusals += 1
            return web.Response(status=429, headers={"Retry-After": "1"})
        await asyncio.sleep(random.uniform(0, 0.02))  # the work, and the way back
        return web.json_response({"text": "word " * output, "usage": usage})

    def _admit(self, wanted: dict[str, int]) -> bool:
        now, today = time.monotonic(), datetime.now(UTC).date()
        recent = [spent for at, spent in self._calls if at > now - self.WINDOW_S]
        if self._calls_on[today] >= self.CALLS_A_DAY or any(
            wanted[name] + sum(spent[name] for spent in recent) > limit
            for name, limit in self._limits.items()
        ):
            return False
        self._calls.append((now, wanted))
        self._calls_on[today] += 1
        return True


if __name__ == "__main__":
    asyncio.run(main())
