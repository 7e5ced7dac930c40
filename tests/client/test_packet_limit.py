"""Receipts pass a broker's packet limit, as the requests that they answer do."""

import pytest

from streamsched.client import Client
from streamsched.service import Settings, serve
from tests.support.brokers import Mosquitto

WIDE = "\U0001f4a1"  # four bytes


@pytest.fixture
def limited():
    with Mosquitto(extra="max_packet_size 131072") as broker:
        yield broker.url


def service(url, folder):
    return serve(Settings(broker=url, data=folder, http="off"))


async def test_the_receipts_of_the_longest_names_pass(limited, tmp_path):
    async with service(limited, tmp_path), Client(limited) as client:
        later = {"key": "k", "release_in": "1h", "deadline_in": "2h"}
        jobs = [{"id": f"{n:03}" + WIDE * 253, **later} for n in range(200)]
        results = await client.submit_many(jobs)
    assert [result.replaced for result in results] == [None] + [job["id"] for job in jobs[:-1]]


@pytest.mark.parametrize("name", ["x" * 40, WIDE * 250], ids=["short", "longest"])
async def test_the_pages_of_a_list_pass(limited, tmp_path, name):
    ids = [f"{n:03}{name}" for n in range(600)]
    async with service(limited, tmp_path):
        async with Client(limited) as client:
            await client.submit_many(
                {"id": each, "key": each, "group": each, "release_in": "1h", "deadline_in": "2h"}
                for each in ids
            )
        async with Client(limited) as client:
            assert [job.id async for job in client.jobs()] == ids
