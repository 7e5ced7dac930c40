"""A rate and an intake rule when their node is lost."""

import pytest

from tests.support.cluster import Cluster
from tests.support.listener import listening
from tests.support.service import tapped
from tests.support.waiting import until

LANES = """
[lanes.radio]
rate = "3/1h"
[[lanes.radio.intake]]
topic = "in/+"
forward_to = "out/{1}"
deadline_in = "10m"
"""


@pytest.mark.slow
async def test_the_successor_takes_plain_messages_and_knows_what_was_sent(tmp_path, mosquitto):
    with Cluster(tmp_path, LANES, mosquitto.url) as cluster:
        await cluster.start("a", "b")
        async with tapped(mosquitto.url) as tap, listening(mosquitto.url, "out/#") as radio:
            await radio.connection.send("in/a", b"before")
            await radio.wait_for(b"before")
            while (await tap.ask("radio", {"op": "list"}))[0]["jobs"]:
                pass  # until its end is in the journal, so that it is not sent again
            cluster.destroy((await tap.wait("radio", "status"))[-1]["node"])
            for body in (b"between", b"third", b"too many"):
                await radio.connection.send("in/a", body)
            await radio.wait_for(b"third")
            await until(lambda: tap.alarms("radio", "overload"))
            (raised,) = await tap.ask(
                "radio", {"op": "configure", "rate": "4/1h"}, channel="control"
            )
            assert raised["status"] == "ok"
            await radio.wait_for(b"too many")
    assert radio.bodies == [b"before", b"between", b"third", b"too many"]
    witness = tap.alarms("radio", "overload")[0]["witness"]
    assert witness["limit"] == "rate 3/1h" and witness["jobs"] == witness["capacity"] + 1
