import json
from datetime import UTC, datetime, timedelta, timezone

from hypothesis import given
from hypothesis import strategies as st

from streamsched.client.packing import pack
from streamsched.protocol.instants import parse_instant
from streamsched.protocol.limits import Limits
from streamsched.protocol.messages import Result
from streamsched.protocol.parsing import read_items
from streamsched.protocol.spans import parse_duration
from streamsched.protocol.times import to_ns

LONG_REF = "abcdefgh.ffffffffffff.ffffffffffff"


@given(st.lists(st.text(max_size=150), max_size=40), st.integers(64, 400), st.integers(1, 9))
def test_messages_keep_the_limits_and_each_item_gets_its_own_result(payloads, size, items):
    limits = Limits(max_message_bytes=size, max_items=items)
    jobs = [{"id": str(number), "payload": payload} for number, payload in enumerate(payloads)]
    sent, results = [], []
    for parcel in pack(jobs, limits):
        read = read_items(parcel.message(LONG_REF), limits) if parcel.bodies else []
        sent += [{"id": item["id"], "payload": item["payload"]} for item in read]
        results += parcel.results(Result(status="accepted", ref=item.get("ref")) for item in read)
    assert [(result.id, result.ref) for result in results] == [(job["id"], None) for job in jobs]
    assert sent == [job for job, r in zip(jobs, results, strict=True) if r.status == "accepted"]
    assert {result.reason for result in results} <= {None, "too_large"}


def test_times_arrive_exactly():
    moment = datetime(2031, 5, 6, 7, 8, 9, 123456, timezone(timedelta(hours=2, seconds=30)))
    (parcel,) = pack(
        [{"release": moment, "deadline_in": timedelta(days=1, microseconds=1)}], Limits()
    )
    (item,) = json.loads(parcel.message("r"))
    assert parse_instant(item["release"], "") == to_ns(moment.astimezone(UTC))
    assert parse_duration(item["deadline_in"]) == 86_400_000_001_000


def test_an_empty_item_still_makes_json():
    (parcel,) = pack([{}, {}], Limits())
    assert json.loads(parcel.message("r")) == [{"ref": "r"}, {}]
