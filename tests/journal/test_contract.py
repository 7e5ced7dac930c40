"""What the service relies on from any journal."""

import random
from contextlib import asynccontextmanager
from itertools import count

import pytest

from streamsched.cluster.journal import JetStreamJournal, create_stream
from streamsched.journal.sqlite import open_sqlite
from streamsched.journal.store import Store
from streamsched.journal.tables import new_changes
from tests.support.cluster import Cluster

_units = count()


@pytest.fixture(scope="module")
def servers(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("nats")) as running:
        yield running


@pytest.fixture(params=["sqlite", "jetstream"])
async def opened(request, tmp_path, servers):
    """Opens the same journal each time, as a new process would."""
    unit = f"lane.{next(_units)}"

    async def create(client):
        await create_stream(client, "streamsched", 3)
        return True

    @asynccontextmanager
    async def reopen():
        if request.param == "sqlite":
            with open_sqlite(tmp_path) as journal:
                yield journal
        else:
            await servers.ask(create)
            await servers.leader()
            async with servers.client() as client:
                yield JetStreamJournal(client, "streamsched", unit)

    return reopen


async def read(journal):
    return [entry async for entry in journal.read()]


async def test_records_come_back_in_order_at_their_positions(opened):
    written = []
    for records in ([b"first", b"", bytes(range(256))], [], [b"NATS/1.0 404\r\n\r\n", b"last"]):
        async with opened() as journal:
            assert await read(journal) == written
            written += [(await journal.append(record), record) for record in records]
    async with opened() as journal:
        assert await read(journal) == written
    positions = [position for position, _ in written]
    assert positions == sorted(set(positions))


async def test_a_record_may_be_larger_than_any_message(opened):
    large = random.Random(1).randbytes(9 * 2**20 + 1)
    async with opened() as journal:
        await read(journal)
        await journal.append(b"before")
        position = await journal.append(large)
        while not await journal.trim(position):
            pass
    async with opened() as journal:
        assert await read(journal) == [(position, large)]


async def test_trimming_drops_just_what_is_older_and_appending_goes_on(opened):
    async with opened() as journal:
        await read(journal)
        written = [(await journal.append(b"%d" % n), b"%d" % n) for n in range(20)]
        for keep in (0, 7, 7, 19):
            while not await journal.trim(written[keep][0]):
                pass
        written.append((await journal.append(b"next"), b"next"))
    async with opened() as journal:
        assert await read(journal) == written[19:]
        assert await journal.append(b"more") > written[-1][0]


async def test_clean_up_keeps_the_tables_and_bounds_the_journal(opened):
    rows, chance = {}, random.Random(2)
    async with opened() as journal:
        store = Store(journal, slack_bytes=5000)
        await store.load()
        for step in range(150):
            changes, key = new_changes(), str(chance.randrange(10))
            changes["t"][key] = rows[key] = None if step % 7 == 0 else f"{step:0200}"
            if store.needs_survey:
                store.clean_if_worthwhile(2000, (("t", key, rows[key]) for key in list(rows)))
            if store.copying:
                all(store.copy_row(changes) for _ in range(3))
            await store.commit(changes)
            await store.trim()
    async with opened() as journal:
        again = Store(journal)
        assert (await again.load())["t"] == {key: row for key, row in rows.items() if row}
    assert store.clean_ups >= 2
    assert again.bytes < 16_000
