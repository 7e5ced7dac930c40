import pytest

from streamsched.journal.sqlite import open_sqlite
from streamsched.journal.tables import encode, new_changes
from tests.support.rig import Rig


def test_disk_use_follows_the_backlog_and_clean_up_loses_nothing(tmp_path):
    def disk_bytes():
        return (tmp_path / "journal.sqlite3").stat().st_size

    settings = {"lanes": {"a": {"clock": "manual"}}, "limits": {"max_remembered_ids": 100}}
    with open_sqlite(tmp_path, threaded=False) as journal:
        rig = Rig(settings=settings, journal=journal)
        rig.one(id="veteran", release=10**6, deadline=10**7, payload="kept")
        for first in range(0, 4000, 100):
            rig.send(*({"deadline": 10**6, "payload": f"{first + n:02000}"} for n in range(100)))
        assert disk_bytes() > 7_000_000
        for batch in range(1, 41):
            rig.advance(batch * 100)
            rig.wait("1s")
        assert rig.store.bytes < 50_000
    assert disk_bytes() < 200_000
    with open_sqlite(tmp_path, threaded=False) as journal:
        rig = Rig(settings=settings, journal=journal, start="2030-01-08T00:00:00Z")
        rig.advance(10**7)
        assert [(each["payload"], each["seq"]) for each in rig.dispatches] == [("kept", 4001)]


@pytest.mark.parametrize("release_in", ["0s", "30m"], ids=["ended", "pending"])
def test_the_guess_that_starts_a_clean_up_is_close_to_what_it_would_write(release_in):
    rig = Rig(settings={"lanes": {"a": {"slot": "20ms", "machines": 1000}}})
    rig.send(*({"id": f"j{n}", "release_in": release_in, "deadline_in": "1h"} for n in range(2000)))
    rig.wait("2s")
    copy = new_changes()
    for table, key, row in rig.engine.rows():
        copy[table][key] = row
    assert len(copy["jobs/a"]) == 2000
    assert sum(rig.engine.survey()) == pytest.approx(len(encode(copy)), rel=0.15)
