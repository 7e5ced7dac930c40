"""Waiting for a condition rather than for a time."""

import asyncio
import time


async def until(predicate, timeout=30):
    """Return `predicate()` once it is true."""
    deadline = time.monotonic() + timeout
    while not (result := predicate()):
        if time.monotonic() > deadline:
            raise AssertionError(f"still not true after {timeout} s: {predicate}")
        await asyncio.sleep(0.01)
    return result
