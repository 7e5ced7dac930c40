"""What the first release stored opens whole, and runs on. stored.py says what the samples hold."""

import pytest

from tests.released.reopening import reopened_cluster, reopened_journal
from tests.support.waiting import until

RELEASE = "4026bc9"


async def test_a_journal_runs_on(nats, tmp_path):
    async with reopened_journal(RELEASE, nats, tmp_path) as tap:
        await check_every_lane(tap)


@pytest.mark.slow
async def test_a_cluster_runs_on(nats, tmp_path):
    async with reopened_cluster(RELEASE, nats, tmp_path) as tap:
        await check_every_lane(tap)


async def test_years_later_every_wall_job_is_accounted_for(nats, tmp_path):
    async with reopened_journal(RELEASE, nats, tmp_path, "2036-01-01T00:10:00Z") as tap:
        assert pick(await tap.wait("radio", "dispatch", 2), "recurring") == [("poll",), ("beacon",)]
        await until(lambda: len(tap.alarms("radio", "missed")) >= 6)
        hours = (10 * 365 + 2) * 24
        missed = tap.alarms("radio", "missed")
        assert {each.get("recurring", each["id"]): each.get("instances") for each in missed} == {
            **dict.fromkeys(["due", "expired", "keyed", "unconfirmed"]),
            **dict.fromkeys(["poll", "beacon"], hours),
        }
        await until(lambda: tap.alarms("night", "missed"))
        assert pick(tap.alarms("night", "missed"), "id") == [("waiting",)]
        assert await states(tap, "radio", "unacked") == ["awaiting_ack"]


def pick(messages, *fields):
    return [tuple(message.get(field) for field in fields) for message in messages]


async def states(tap, lane, *ids):
    results = await tap.ask(lane, *({"op": "lookup", "id": each} for each in ids))
    return [result.get("state") for result in results]


async def first_status(tap, lane, *fields):
    """The fields, and the counts that are not 0."""
    status = (await tap.wait(lane, "status"))[0]
    counts = {name: count for name, count in status["counts"].items() if count}
    return *pick([status], *fields), counts


async def check_every_lane(tap):
    for check in (check_press, check_held, check_lamp, check_radio, check_night):
        await check(tap)


async def check_press(tap):
    assert await first_status(tap, "press", "now", "pending", "awaiting_ack", "recurring") == (
        (3, 5, 2, 2),
        {"accepted": 10, "dispatched": 3, "done": 1, "cancelled": 1, "replaced": 1},
    )
    receipt = (await tap.wait("press", "receipts"))[0]
    assert (receipt["seq"], pick(receipt["results"], "ref", "now")) == (3, [("unsent", 3)])
    assert pick(await tap.wait("press", "dispatch"), "seq", "id", "slot") == [(3, "unsent", 2)]

    repeats = [{"id": each, "deadline": 9} for each in ("done", "cancelled", "replaced", "keyed")]
    assert pick(await tap.ask("press", *repeats), "status", "state", "replaced") == [
        ("duplicate", "done", None),
        ("duplicate", "cancelled", None),
        ("duplicate", "replaced", None),
        ("duplicate", "pending", "replaced"),
    ]
    (found,) = await tap.ask("press", {"id": "new", "key": "hall", "release": 5, "deadline": 9})
    assert found["replaced"] == "keyed"
    await tap.ask("press", {"id": "unsent", "status": "done"}, channel="acks")
    await tap.ask("press", {"op": "advance", "to": 8})
    sent = await tap.wait("press", "dispatch", 5)
    assert pick(sent[1:], "seq", "id", "slot", "deadline_slot", "attempt", "payload") == [
        (4, "first", 3, 6, 1, {"text": "grüß", "n": [1, 2.5, None]}),
        (5, "also", 4, 6, 1, "on"),
        (6, "new", 5, 9, 1, None),
        (7, "unacked", 7, 30, 2, "again"),
    ]
    await until(lambda: tap.heard["device/a"] and tap.heard["device/b"])
    assert (tap.heard["device/a"], tap.heard["device/b"]) == ([b"\x00\xff"], [b"on"])

    await tap.ask("press", {"op": "advance", "to": 30})
    await until(lambda: tap.on("press", "dispatch")[-1]["slot"] == 29)
    first_tries = [each for each in tap.on("press", "dispatch")[5:] if each["attempt"] == 1]
    assert pick(first_tries, "recurring", "slot", "deadline_slot", "payload") == [
        ("oil", 8, 28, "oil"),
        ("count", 9, 11, "count"),
        ("oil", 28, 48, "oil"),
        ("count", 29, 31, "count"),
    ]


async def check_held(tap):
    status = await first_status(tap, "held", "paused", "machines", "pending")
    assert status == ((True, 2, 2), {"accepted": 2})
    await tap.ask("held", {"op": "advance", "to": 2})
    await tap.ask("held", {"op": "resume"}, channel="control")
    await tap.ask("held", {"op": "advance", "to": 5})
    sent = await tap.wait("held", "dispatch", 2)
    assert pick(sent, "id", "slot", "machine") == [("a", 2, 0), ("b", 2, 1)]


async def check_lamp(tap):
    status = await first_status(tap, "lamp-1", "clock", "now", "pending")
    assert status == (
        ("stream", 1, 1),
        {"accepted": 2, "dispatched": 1, "missed": 1, "overload": 1},
    )
    await tap.ask("lamp-1", {"op": "advance", "to": 2})
    sent = await tap.wait("lamp-1", "dispatch")
    assert pick(sent, "seq", "id", "slot", "late") == [(2, "late", 1, True)]
    assert tap.on("lamp-1", "alarms") == []


async def check_radio(tap):
    settled, _ = await first_status(tap, "radio", "slot_ns", "recurring")
    assert settled == (250_000_000, 2)
    sent = await tap.wait("radio", "dispatch", 4)
    by_name = {each.get("recurring", each["id"]): each for each in sent}
    assert {name: pick([each], "deadline", "payload")[0] for name, each in by_name.items()} == {
        "poll": ("2026-01-01T01:05:00.000Z", "read"),
        "beacon": ("2026-01-01T01:06:00.000Z", None),
        "unconfirmed": ("2026-01-02T00:00:00.000Z", None),
        "due": (by_name["due"]["deadline"], [1]),
    }
    assert by_name["due"]["deadline"].startswith("2026-01-02T00:00:0")
    assert pick([by_name["unconfirmed"]], "attempt", "maybe_dispatched") == [(2, True)]
    assert min(each["seq"] for each in sent) > 3
    await until(lambda: tap.alarms("radio", "missed"))
    assert pick(tap.alarms("radio", "missed"), "id", "payload") == [("expired", "lost")]

    assert await states(tap, "radio", "done", "unacked") == ["done", "awaiting_ack"]
    await tap.ask("radio", {"id": "unacked", "status": "done"}, channel="acks")
    keyed, newer, unacked = await tap.ask(
        "radio",
        {"op": "lookup", "id": "keyed"},
        {"key": "hall", "deadline_in": "1h"},
        {"op": "lookup", "id": "unacked"},
    )
    assert (keyed["state"], keyed["release"]) == ("pending", "2026-01-01T12:00:00.000Z")
    assert (newer["replaced"], unacked["state"]) == ("keyed", "done")


async def check_night(tap):
    assert await first_status(tap, "night", "paused", "pending") == ((True, 1), {"accepted": 1})
    (early,) = await tap.ask("night", {"op": "check", "deadline_in": "1h"})
    assert (early["fits"], early["earliest_deadline"]) == (False, "2026-01-01T06:00:00.100Z")
    assert tap.on("night", "dispatch") == []
    await tap.ask("night", {"op": "resume"}, channel="control")
    assert pick(await tap.wait("night", "dispatch"), "id") == [("waiting",)]
