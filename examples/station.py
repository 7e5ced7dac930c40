"""Run a production station on a manual clock: each pulse of the conveyor is one slot.

streamsched serve --config examples/station.toml
python examples/station.py
"""

import asyncio

from streamsched.client import Client

# Each part, and the number of pulses within which it must be drilled.
PARTS = {"housing": 4, "bracket": 2, "flange": 2, "hinge": 2}


async def main() -> None:
    async with Client(lane="drill") as client, client.worker() as station:
        for part, pulses in PARTS.items():
            result = await client.submit(payload=part, deadline_in=pulses)
            if result.reason == "infeasible":
                print(f"{part} cannot be promised before pulse {result.earliest_deadline_slot}")
                await client.submit(payload=part, deadline=result.earliest_deadline_slot)

        start = (await client.status()).now
        for pulse in range(start, start + len(PARTS)):
            await client.advance(pulse + 1)
            job = await anext(station)
            print(f"pulse {job.slot}: drill the {job.payload}")
            await job.done()


if __name__ == "__main__":
    asyncio.run(main())
