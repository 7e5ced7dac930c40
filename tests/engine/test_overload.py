from tests.support.rig import Rig

FULL = {"start": 6, "end": 7, "jobs": 2, "capacity": 1}


def tight(name, **more):
    return {"id": name, "release": 6, "deadline": 7, **more}


def test_warn_accepts_with_proof_and_status_counts_it():
    rig = Rig(clock="manual")
    rig.send(tight("a"))
    rig.restart()
    assert rig.send(tight("b"))[0]["status"] == "accepted"
    rig.restart()
    assert [(each["id"], each["slot"], each["witness"]) for each in rig.alarms()] == [
        ("b", 0, FULL)
    ]
    assert rig.status()["unavoidable_misses"] == 1


def test_reject_gives_the_earliest_deadline_that_fits_and_forgets_the_id():
    rig = Rig(clock="manual", overload="reject")
    rig.send(tight("a"), {"id": "next", "release": 7, "deadline": 8})
    rig.restart()
    (result,) = rig.send(tight("b"))
    assert (result["reason"], result["witness"]) == ("infeasible", FULL)
    assert result["earliest_deadline_slot"] == 9
    assert rig.send(tight("b", deadline=9))[0]["status"] == "accepted"


def test_shed_drops_the_weakest_job_in_the_way():
    rig = Rig(clock="manual", overload="shed")
    rig.send({"id": "elsewhere", "deadline": 2, "priority": -9}, tight("low"))
    rig.restart()
    rig.send(tight("high", priority=1), tight("tie", priority=1))
    assert rig.alarmed == [("shed", "low"), ("shed", "tie")]
    assert rig.one(op="lookup", id="low")["state"] == "shed"


def test_a_dry_run_changes_nothing():
    rig = Rig(clock="manual")
    assert rig.one(op="check", **tight("a"))["fits"]
    assert rig.one(**tight("a", key="k"))["status"] == "accepted"
    answer = rig.one(op="check", **tight("b"))
    assert (answer["status"], answer["fits"], answer["witness"]) == ("ok", False, FULL)
    assert rig.one(op="check", **tight("b", key="k"))["fits"]
    rig.advance(9)
    assert rig.ran == [("a", 6)] and rig.alarms() == []


def test_a_cancellation_averts_a_foretold_miss():
    rig = Rig(clock="manual")
    rig.send(tight("a"), tight("b"))
    assert rig.one(op="cancel", id="a")["status"] == "ok"
    again = rig.one(op="cancel", id="a")
    assert (again["reason"], again["state"]) == ("unknown_job", "cancelled")
    assert rig.status()["unavoidable_misses"] == 0
    rig.advance(9)
    assert rig.ran == [("b", 6)]


def test_lost_slots_are_blamed_at_once():
    rig = Rig(overload="reject")
    rig.send(*[{"deadline_in": "1s"}] * 9)
    rig.reconnect(away_for="300ms")
    (alarm,) = rig.alarms()
    assert (alarm["cause"], alarm["misses"], alarm["id"]) == ("lost_slots", 2, None)
    assert (alarm["witness"]["jobs"], alarm["witness"]["capacity"]) == (9, 7)


def test_a_margin_absorbs_lost_slots():
    rig = Rig(overload="reject", margin=2)
    results = rig.send(*[{"deadline_in": "1s"}] * 8)
    assert [result["status"] for result in results] == ["accepted"] * 7 + ["rejected"]
    witness = results[-1]["witness"]
    assert (witness["jobs"], witness["capacity"], witness["margin"]) == (8, 7, 2)
    assert results[-1]["earliest_deadline"] == "2030-01-07T12:00:01.100Z"
    rig.reconnect(away_for="300ms")
    rig.wait("1s")
    assert len(rig.ran) == 7 and rig.alarms() == []
