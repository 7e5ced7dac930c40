"""Commands name a plain message by its topic, and `status` shows those that did not get through."""

import asyncio
from datetime import UTC, datetime, timedelta

from streamsched.cli import status
from streamsched.cli.output import EventPrinter
from streamsched.client import Client
from tests.cli.terminal import on_terminal
from tests.support.service import ServiceProcess, tapped

CONFIG = """
limits.max_pending = 1
[lanes.default]
rate = "1/1h"
intake = [{topic = "paced/+", forward_to = "lamps/{1}", deadline_in = "2h"}]
"""


def shown(*words):
    with on_terminal(*words) as screen:
        pass
    return screen.text.splitlines()


async def test_list_watch_and_status(mosquitto, tmp_path, capsys):
    url = mosquitto.url
    async with ServiceProcess(tmp_path, CONFIG, url), tapped(url) as tap, Client(url) as client:
        await tap.connection.send("paced/hall", b"ON")
        (dispatch,) = await tap.wait("default", "dispatch")
        while (await client.status()).awaiting_ack or [job async for job in client.jobs()]:
            pass
        for lamp in ("porch", "attic"):
            await tap.connection.send(f"paced/{lamp}", b"ON")
        while not (lane := await client.status()).intake.last:
            pass
        (listed,) = await asyncio.to_thread(shown, "list", "--broker", url)
        lines = await asyncio.to_thread(shown, "status", "--broker", url)

    assert listed.startswith("paced/porch: pending;") and listed.count("paced/porch") == 1
    assert "; id " in listed
    assert lines[3].split()[2] == "dropping"
    assert "default: plain messages that did not get through: 1 refused" in lines
    assert any("latest was on paced/attic" in line and "max_pending" in line for line in lines)

    EventPrinter(as_json=False).show(dispatch)
    line = capsys.readouterr().out
    assert "paced/hall  to lamps/hall" in line and dispatch["id"] not in line

    old = lane.intake.last.model_copy(update={"time": datetime.now(UTC) - timedelta(hours=1)})
    later = lane.model_copy(update={"intake": lane.intake.model_copy(update={"last": old})})
    assert status._state(later, {"main"}).plain == "ok"
