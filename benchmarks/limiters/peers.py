"""Runs a peer in a process of its own.

It says "ready", reads an origin and a plan as one line of JSON, writes each job's number as it
lets the job go, and ends once every job has gone or expired.
"""

import asyncio
import json
import shutil
import subprocess
import sys
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path

from benchmarks.limiters.plan import Heard, Plan

FOLDER = Path(__file__).parent
COMMANDS = {
    "Bottleneck": ("node", str(FOLDER / "bottleneck.mjs")),
    "PyrateLimiter": (sys.executable, "-m", "benchmarks.limiters.pyrate"),
}


def install() -> None:
    if missing := [name for name in ("node", "npm") if not shutil.which(name)]:
        raise SystemExit(f"the comparison with Bottleneck needs {', '.join(missing)}")
    if not (FOLDER / "node_modules").is_dir():
        subprocess.run(["npm", "install", "--no-package-lock", "--silent"], cwd=FOLDER, check=True)


class Peer:
    def __init__(self, name: str, process: asyncio.subprocess.Process) -> None:
        assert process.stdin and process.stdout
        self.name, self.process = name, process
        self.input, self.output = process.stdin, process.stdout

    async def follow(self, plan: Plan, origin: float) -> Heard:
        self.input.write(json.dumps({"origin": origin, **plan._asdict()}).encode() + b"\n")
        self.input.close()
        heard = [(time.time() - origin, int(line)) async for line in self.output]
        if await self.process.wait():
            raise RuntimeError(f"{self.name} failed")
        return heard


@asynccontextmanager
async def started(name: str) -> AsyncIterator[Peer]:
    install()
    process = await asyncio.create_subprocess_exec(
        *COMMANDS[name], stdin=subprocess.PIPE, stdout=subprocess.PIPE, cwd=FOLDER.parents[1]
    )
    try:
        peer = Peer(name, process)
        if await peer.output.readline() != b"ready\n":
            raise RuntimeError(f"{name} did not start")
        yield peer
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        await process.wait()
