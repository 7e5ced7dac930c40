"""A chat bot under two limits. A long answer in one chat holds up no other chat.

streamsched serve --config examples/chat_bot.toml
python examples/chat_bot.py
"""

import asyncio

from streamsched.client import Client, JobFields


def message(chat: str, text: str, within: str) -> JobFields:
    return {"group": chat, "payload": text, "deadline_in": within}


async def main() -> None:
    news = [message(f"reader-{n}", "Version 2 is out.", "10m") for n in range(40)]
    answer = [message("support", f"Step {n} of 3", "1m") for n in (1, 2, 3)]
    async with Client(lane="chat") as client, client.worker() as worker:
        await client.submit_many(news + answer)
        for _ in news + answer:
            job = await anext(worker)
            print(f"{job.time:%H:%M:%S.%f} {job.group}: {job.payload}")  # the bot sends it here
            await job.done()


if __name__ == "__main__":
    asyncio.run(main())
