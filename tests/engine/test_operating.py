"""Listing, cancelling without ids, running again, and cron."""

import pytest

from tests.support.rig import Rig


def test_pages_give_each_job_once_while_the_lane_changes():
    rig = Rig(clock="manual")
    rig.send(*({"id": f"j{n}", "deadline": 9000 - n, "group": "g"} for n in range(2000)))
    rig.send(*({"op": "cancel", "id": f"j{n}"} for n in range(300, 1500) if n % 100))
    seen, page = [], {"next": 0}
    while "next" in page:
        page = rig.one(op="list", after=page["next"], limit=250)
        seen += [each["id"] for each in page["jobs"]]
        rig.send({"op": "cancel", "id": seen[-1]}, {"op": "amend", "id": "j1999", "priority": 1})
        rig.restart()
    assert seen == [f"j{n}" for n in range(2000) if not (300 <= n < 1500 and n % 100)]
    assert rig.one(op="list", limit=1)["jobs"] == [
        {"id": "j0", "release_slot": 0, "deadline_slot": 9000, "group": "g"}
        | {"state": "pending", "attempt": 0, "priority": 0}
    ]
    assert [each["status"] for each in rig.send(*[{"op": "list"}] * 2)] == ["ok", "rejected"]


def test_cancelling_by_key_by_group_and_all():
    rig = Rig(clock="manual", ack_timeout=9)
    rig.send({"key": "k", "deadline": 9}, *[{"group": g, "deadline": 8} for g in "gggh"])
    rig.advance(1)
    asked = [{"key": "k"}, {"key": "k"}, {"group": "g"}]
    assert [rig.one(op="cancel", **each)["cancelled"] for each in asked] == [1, 0, 3]
    assert rig.one("control", op="cancel_all")["cancelled"] == 1
    rig.advance(50)
    assert len(rig.ran) == 1 and rig.status()["counts"]["cancelled"] == 5
    for wrong in ({}, {"id": "a", "key": "k"}, {"op": "cancel_all"}):
        assert rig.one(**{"op": "cancel", **wrong})["reason"] == "invalid"


@pytest.mark.parametrize(
    ("channel", "item"),
    [("jobs", {"op": "cancel", "group": "g"}), ("control", {"op": "cancel_all"})],
)
def test_a_repeat_with_the_same_token_leaves_newer_jobs_alone(channel, item):
    rig = Rig(clock="manual")
    rig.send(*[{"group": "g", "deadline": 9}] * 2)
    assert rig.one(channel, **item, token="t")["cancelled"] == 2
    rig.one(id="newer", group="g", deadline=9)
    rig.restart()
    assert rig.one(channel, **item, token="t")["cancelled"] == 2
    rig.advance(9)
    assert rig.ran == [("newer", 0)]


def test_a_missed_job_runs_again_on_purpose_and_not_by_a_repeat():
    rig = Rig(clock="manual")
    hopeless, again = {"id": "a", "deadline_in": 0}, {"id": "a", "deadline_in": 5}
    sent = [hopeless, again, hopeless | {"rerun": "1"}, hopeless | {"rerun": "1"}]
    assert [each["status"] for each in rig.send(*sent)] == ["accepted", "duplicate"] * 2
    rig.restart()
    assert rig.one(**again, rerun="1")["status"] == "duplicate"
    assert rig.one(**again, rerun="2")["status"] == "accepted"
    rig.advance(5)
    assert rig.one(**again, rerun="3")["state"] == "dispatched"
    assert rig.ran == [("a", 0)]


def test_a_rerun_that_came_too_early_is_not_revived_by_its_repeat():
    rig = Rig(clock="manual", ack_timeout=1, max_attempts=1)
    early = {"id": "a", "deadline_in": 5, "rerun": "1"}
    rig.send({"id": "a", "deadline_in": 5}, early, {"op": "advance", "to": 4})
    assert rig.one(**early)["state"] == "failed"


def times(rig):
    return [each["time"][5:16] for each in rig.dispatches]


@pytest.mark.parametrize(
    ("start", "cron", "expected"),
    [
        ("2030-03-30", "0 16 * * *", ["03-30T15:00", "03-31T14:00", "04-01T14:00"]),
        ("2030-10-26", "0 16 * * *", ["10-26T14:00", "10-27T15:00", "10-28T15:00"]),
        ("2030-03-30", "30 2 * * *", ["03-30T01:30", "03-31T01:00", "04-01T00:30"]),  # skipped
        ("2030-10-26", "30 2 * * *", ["10-26T00:30", "10-27T00:30", "10-28T01:30"]),  # twice
    ],
)
def test_cron_keeps_local_time_across_daylight_saving(start, cron, expected):
    rig = Rig(slot="1m", start=f"{start}T00:00:00Z")
    series = {"op": "recur", "id": "p", "cron": cron, "timezone": "Europe/Berlin"}
    assert [each["status"] for each in rig.send(series, series)] == ["ok", "duplicate"]
    for _ in range(3):
        rig.wait("23h")
        rig.restart()
    assert times(rig) == expected and rig.alarms() == []


def test_cron_from_the_config_through_downtime_and_a_step_back():
    rig = Rig(recurring=[{"id": "p", "cron": "0 * * * *"}], start="2030-01-07T11:59:00Z")
    rig.wait("2m")
    rig.restart(down_for="5h")
    rig.wait("1m")
    rig.step_clock(-600)
    rig.wait("90m")
    assert times(rig) == ["01-07T12:00", "01-07T17:01", "01-07T18:00"]
    assert [each["instances"] for each in rig.alarms()] == [4]


@pytest.mark.parametrize(
    ("fields", "detail"),
    [
        ({"cron": "16:00"}, "cron: wrong number of fields"),
        ({"cron": "0 25 * * *"}, "cron: bad hour"),
        ({"cron": "0 0 30 2 *"}, "cron: bad day"),
        ({"cron": "* * * * * *"}, "cron: must leave at least one slot"),
        ({"cron": "0 0 * * *", "timezone": "../etc"}, "timezone: must name"),
        ({"cron": "0 0 * * *", "timezone": "Europe"}, "timezone: must name"),
        ({"cron": "0 0 * * *", "period": "1h"}, "period: is required, or else cron"),
        ({"period": "1h", "timezone": "UTC"}, "timezone: applies only with cron"),
    ],
)
def test_a_bad_cron_is_refused_by_name(fields, detail):
    assert Rig(slot="2s").one(op="recur", id="p", **fields)["detail"].startswith(detail)


def test_an_idle_lane_reports_the_end_of_a_timed_pause():
    rig = Rig()
    rig.one("control", op="pause", resume_in="2s")
    assert rig.status()["paused"]
    rig.wait("2s")
    assert not rig.status()["paused"]


def test_cancelling_a_series_twice_is_ok():
    rig = Rig(recurring=[{"id": "configured", "period": "1m"}])
    rig.one(op="recur", id="sent", period="1m")
    for name in ("sent", "configured") * 2:
        assert rig.one(op="cancel", id=name) == {"id": name, "status": "ok", "state": "cancelled"}
        rig.restart()
    assert rig.one(id="sent", deadline_in=5)["status"] == "accepted"


@pytest.mark.parametrize("limit", [4, 256])
def test_ids_that_the_service_made_can_be_answered_whatever_their_length(limit):
    lanes = {"a": {"clock": "manual", "ack_timeout": 5}}
    rig = Rig(settings={"lanes": lanes, "limits": {"max_id_length": limit}})
    rig.send({"op": "recur", "id": "p" * limit, "period": 9}, {"op": "advance", "to": 1})
    instance = rig.dispatches[0]["id"]
    result = rig.one("acks", id=instance, status="done")
    assert (result["id"], result["state"]) == (instance, "done")
    assert rig.one(id=instance + "0", deadline=9)["reason"] == "too_large"


def test_a_token_is_remembered_on_a_lane_that_was_not_open():
    rig, cancel = (
        Rig(settings={"templates": {"*": {}}}),
        {"op": "cancel", "group": "g", "token": "t"},
    )
    rig.send(cancel)
    assert rig.send({"group": "g", "deadline_in": 9}, cancel)[1]["cancelled"] == 0
