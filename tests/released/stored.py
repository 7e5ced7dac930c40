"""Puts the samples back where a service finds them.

Release 0.1.0 wrote both from the same requests, on samples/streamsched.toml, with its clock at
2026-01-01T00:00Z. It was then killed while the broker confirmed nothing. The lanes held:

    press   manual, at slot 3: a job in each state, both kinds of recurring job, unsent messages
    held    manual: paused, configured to two machines
    lamp-1  stream, from a template: a late job
    radio   wall: configured to 250 ms; pending, keyed, unacked, unconfirmed and recurring jobs
    night   wall: paused until 06:00
"""

import asyncio
import json
import shutil
import sys
from contextlib import suppress
from pathlib import Path

import nats

SAMPLES = Path(__file__).with_name("samples")
CONFIG = (SAMPLES / "streamsched.toml").read_text()


def clock_at(instant):
    """A launcher, so that what a test sees does not depend on the day that it runs."""
    return [sys.executable, Path(__file__).with_name("clock.py"), instant]


def restore_journal(folder):
    folder.mkdir()
    shutil.copy(SAMPLES / "journal.sqlite3", folder)


async def restore_cluster(url):
    """cluster.jsonl has each stream's config and then its messages; the bucket is a stream too."""
    async with await nats.connect(url.split(",")) as connection:
        jetstream = connection.jetstream()
        for line in map(json.loads, (SAMPLES / "cluster.jsonl").read_text().splitlines()):
            if "stream" in line:
                await _create_stream(connection, line["stream"])
                last = 0
                continue
            # A gap is a key's old value. The bucket drops each extra copy, leaving the same gap.
            while last < line["seq"]:
                headers = {**line["headers"], "Nats-Expected-Last-Sequence": str(last)}
                del headers["Nats-Expected-Last-Subject-Sequence"]
                body = line["body"].encode()
                last = (await jetstream.publish(line["subject"], body, 60, headers=headers)).seq
            assert last == line["seq"]


async def _create_stream(connection, config):
    """Servers that have just started refuse or ignore this until they have a leader."""
    subject, body = f"$JS.API.STREAM.CREATE.{config['name']}", json.dumps(config).encode()
    async with asyncio.timeout(90):
        while True:
            with suppress(nats.errors.TimeoutError, nats.errors.NoRespondersError):
                answer = json.loads((await connection.request(subject, body, timeout=2)).data)
                if answer.get("cluster", {}).get("leader"):
                    return
            await asyncio.sleep(0.1)
