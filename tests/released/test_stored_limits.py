"""The limits, holds and orders that 537601b stored are still in force. stored.py lists them."""

import pytest

from tests.released.reopening import reopened_cluster, reopened_journal
from tests.released.test_stored_data import first_status, pick, states
from tests.support.waiting import until

RELEASE = "537601b"


async def test_a_journal_keeps_everything_in_force(nats, tmp_path):
    async with reopened_journal(RELEASE, nats, tmp_path) as tap:
        await check_every_lane(tap)


@pytest.mark.slow
async def test_a_cluster_keeps_everything_in_force(nats, tmp_path):
    async with reopened_cluster(RELEASE, nats, tmp_path) as tap:
        await check_every_lane(tap)


async def test_hours_later_the_limits_and_holds_have_run_out(nats, tmp_path):
    async with reopened_journal(RELEASE, nats, tmp_path, "2026-01-01T02:10:00Z") as tap:
        for lane, seq in {"calls": 3, "tokens": 2, "chats": 2, "api": 2, "hooks": 2}.items():
            assert pick(await tap.wait(lane, "dispatch"), "id", "seq") == [("waiting", seq)], lane


async def check_every_lane(tap):
    for check in (check_limits, check_holds, check_order, check_intake, check_cron):
        await check(tap)


async def waiting_for(tap, lane):
    """The reason, and the minute until which it holds."""
    wait = (await tap.wait(lane, "status"))[0]["waiting_for"]
    return wait["reason"], wait["until"][:16]


async def check_only_a_new_job_leaves(tap, lane, **fields):
    await tap.ask(lane, {"id": "new", "deadline_in": "30m", **fields})
    assert pick(await tap.wait(lane, "dispatch"), "id") == [("new",)]
    assert await states(tap, lane, "waiting") == ["pending"]


async def check_limits(tap):
    for lane, limit, used in [
        ("calls", "rate 2/1h", 2),
        ("tokens", "cost_rate 100/1h", 70),
        ("chats", "group_rate 1/1h", 1),
    ]:
        assert await waiting_for(tap, lane) == (limit, "2026-01-01T01:00")
        assert pick(tap.on(lane, "status")[0]["limits"], "limit", "used") == [(limit, used)]
        question = {"op": "check", "deadline_in": "30m", "cost": 31, "group": "ann"}
        (answer,) = await tap.ask(lane, question)
        assert (answer["fits"], answer["witness"]["limit"]) == (False, limit)
    await check_only_a_new_job_leaves(tap, "tokens", cost=30)
    await check_only_a_new_job_leaves(tap, "chats", group="bob")
    assert await states(tap, "calls", "first", "waiting") == ["dispatched", "pending"]


async def check_holds(tap):
    for lane in ("api", "hooks"):
        assert await waiting_for(tap, lane) == ("held", "2026-01-01T02:00")
    for lane, group in [("api", "bob"), ("hooks", "ann")]:
        (answer,) = await tap.ask(lane, {"op": "check", "deadline_in": "30m", "group": group})
        assert (answer["fits"], answer["earliest_deadline"][:16]) == (False, "2026-01-01T02:00")
        await tap.ask(lane, {"id": "behind", "deadline_in": "1d", "group": group})
    await check_only_a_new_job_leaves(tap, "hooks", group="bob")
    for lane, number in [("api", 1), ("hooks", 2)]:
        assert await states(tap, lane, "behind") == ["pending"]
        await tap.ask(lane, {"op": "resume", "holds": True}, channel="control")
        assert (await tap.wait(lane, "dispatch", number))[-1]["id"] == "behind"
        # The job whose worker asked for the hold still waits out its own retry_in.
        assert await states(tap, lane, "waiting") == ["pending"]


async def check_order(tap):
    status, _ = await first_status(tap, "steps", "pending", "awaiting_ack")
    assert status == (2, 1)
    # Had the group not been blocked, its jobs would have left before this less urgent one.
    await tap.ask("steps", {"id": "other", "deadline_in": "2d"})
    assert pick(await tap.wait("steps", "dispatch"), "id") == [("other",)]
    for number, (done, freed) in enumerate([("first", "second"), ("second", "urgent")], 2):
        await tap.ask("steps", {"id": done, "status": "done"}, channel="acks")
        assert pick((await tap.wait("steps", "dispatch", number))[number - 1 :], "id") == [(freed,)]


async def check_intake(tap):
    assert await first_status(tap, "lamps", "paused", "pending") == ((True, 2), {"accepted": 2})
    await tap.connection.send("paced/porch", b"new")
    await until(lambda: tap.on("lamps", "status")[-1]["counts"]["replaced"])
    await tap.ask("lamps", {"op": "resume"}, channel="control")
    await until(lambda: tap.heard["device/hall"] and tap.heard["device/porch"])
    assert (tap.heard["device/hall"], tap.heard["device/porch"]) == ([b"\x00\xff"], [b"new"])


async def check_cron(tap):
    assert pick(await tap.wait("reports", "dispatch"), "recurring", "deadline", "payload") == [
        ("daily", "2026-01-02T00:05:00.000Z", "sum")
    ]
    assert await states(tap, "reports", "daily") == ["recurring"]
