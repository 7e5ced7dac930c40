"""`format-1.sqlite3` was written by `fill`, and must open in every release as it is."""

import shutil
from pathlib import Path

from streamsched.journal.sqlite import FILE_NAME, open_sqlite
from tests.support.rig import Rig

SAMPLE = Path(__file__).with_name("format-1.sqlite3")
SETTINGS = {
    "lanes": {
        "a": {"clock": "manual", "ack_timeout": 5, "on_miss": "late", "horizon": 20},
        "wall": {"forward_allow": ["lamp"]},
    },
    "templates": {"t-*": {"clock": "stream", "forward_allow": ["raw"]}},
}


def fill(rig):
    rig.send(
        {"id": "worked", "deadline": 1, "payload": "é"},
        {"id": "late", "deadline": 1},
        {"id": "old", "key": "k", "deadline": 9},
        {"id": "new", "key": "k", "release": 3, "deadline": 9, "priority": 2, "payload": [1]},
        {"op": "recur", "id": "poll", "period": 10, "offset": 4, "deadline_in": 1},
        {"op": "advance", "to": 1},
    )
    rig.one("control", op="configure", machines=2)
    rig.send(*({"id": n, "deadline_in": "1h", "forward_to": "lamp"} for n in "xy"), lane="wall")
    rig.wait("50ms")
    rig.confirming = False
    rig.wait("50ms")
    rig.one("control", "wall", op="pause", resume_in="2m")
    raw = {"id": "z", "deadline": 5, "forward_to": "raw", "payload": "AP8=", "encoding": "base64"}
    rig.send(raw, {"op": "advance", "to": 1}, lane="t-1")


def test_the_stored_sample_opens_whole(tmp_path):
    shutil.copy(SAMPLE, tmp_path / FILE_NAME)
    with open_sqlite(tmp_path, threaded=False) as journal:
        rig = Rig(settings=SETTINGS, journal=journal, start="2030-01-07T12:01:00Z")
        assert rig.sent["raw"] == [b"\x00\xff"]
        assert [(each["id"], each["seq"]) for each in rig.sent["t-1/dispatch"]] == [("z", 1)]
        assert rig.one(id="old", deadline=9)["state"] == "replaced"
        rig.advance(5)
        rig.send(*({"id": each["id"], "status": "done"} for each in rig.dispatches), channel="acks")
        rig.advance(7)
        assert [(run["seq"], run["slot"], run["id"], run["payload"]) for run in rig.dispatches] == [
            (2, 1, "late", None),
            (3, 3, "new", [1]),
            (4, 4, "poll@5", None),
            (5, 6, "worked", "é"),
        ]
        assert (rig.status()["machines"], rig.status()["recurring"]) == (2, 1)
        rig.wait("2m")
        runs = [(run["id"], run["attempt"], run["time"][14:]) for run in rig.sent["wall/dispatch"]]
        assert runs == [("x", 2, "02:00.100Z"), ("y", 1, "02:00.200Z")]
        assert rig.sent["lamp"] == [b"null", b"null"]
