from streamsched.journal.sqlite import open_sqlite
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
