"""Pace lamp commands by forwarding. The lamps need no new code, and the newest level wins.

streamsched serve --config examples/lamps.toml
mosquitto_sub -v -t 'zigbee2mqtt/+/set'
python examples/lamps.py
"""

import asyncio

from streamsched.client import Client, JobFields


def dim(lamp: str, brightness: int) -> JobFields:
    return {
        "forward_to": f"zigbee2mqtt/{lamp}/set",
        "payload": {"brightness": brightness},
        "key": lamp,  # replaces this lamp's waiting command
        "release_in": "500ms",  # time for a hand on a slider to settle
        "deadline_in": "5s",  # after which no command is better than an old one
    }


async def main() -> None:
    commands = [dim("hall", 40), dim("kitchen", 254), dim("hall", 120), dim("hall", 200)]
    async with Client(lane="zigbee") as client:
        for command, result in zip(commands, await client.submit_many(commands), strict=True):
            replaces = ", in place of the last" if result.replaced else ""
            print(f"{command['key']} {command['payload']}: {result.status}{replaces}")


if __name__ == "__main__":
    asyncio.run(main())
