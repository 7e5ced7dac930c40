"""A real service with a lane of each kind, and ways to run programs against it."""

import asyncio
import os
import subprocess
import sys
from contextlib import contextmanager

from tests.support.service import ServiceProcess

LANES = """
[lanes.default]
slot = "20ms"
forward_allow = ["lamps/+"]
[lanes.stream]
clock = "stream"
[lanes.manual]
clock = "manual"
[lanes.strict]
clock = "manual"
overload = "reject"
[lanes.acked]
clock = "manual"
ack_timeout = 2
[lanes.split]
clock = "manual"
machines = 2
dispatch_per_machine = true
[templates."device-*"]
clock = "manual"
"""


@contextmanager
def running_service(folder, broker_url, config=LANES):
    service = ServiceProcess(folder, config, broker_url)
    try:
        asyncio.run(service.start())
        yield service
    finally:
        service.kill()
    assert "Traceback" not in service.log, service.log


def run_python(path, broker_url, cwd=None):
    """A program's standard output. It must succeed, and leak nothing that Python warns of."""
    done = subprocess.run(
        [sys.executable, "-W", "error", path],
        env={**os.environ, "STREAMSCHED_BROKER": broker_url},
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=90,
    )
    assert done.returncode == 0, done.stderr
    assert "Traceback" not in done.stderr and "Warning" not in done.stderr, done.stderr
    return done.stdout


async def take(feed, number=1):
    async with asyncio.timeout(60):
        return [await anext(feed) for _ in range(number)]
