import pytest

from tests.support.rig import Rig


def test_an_unconfirmed_message_is_sent_again_unchanged():
    rig = Rig(clock="manual")
    rig.one(id="a", deadline=5, payload={"text": 'é"\n'})
    rig.confirming = False
    rig.advance(1)
    rig.restart()
    rig.reconnect()
    assert rig.dispatches == [rig.dispatches[0]] * 3
    rig.confirming = True
    rig.wait("1s")
    rig.restart()
    assert len(rig.dispatches) == 3


def test_an_unconfirmed_wall_dispatch_takes_a_new_slot():
    rig = Rig()
    rig.send({"id": "a", "deadline_in": "9s"}, {"id": "b", "deadline_in": "9s"})
    rig.confirming = False
    rig.wait("100ms")
    rig.confirming = True
    rig.restart(down_for="1s")
    rig.wait("1s")
    assert rig.ran == [("a", 1), ("a", 11), ("b", 12)]
    assert [each["attempt"] for each in rig.dispatches] == [1, 2, 2]  # b had its permit


def test_past_its_deadline_it_is_missed_and_marked():
    rig = Rig()
    rig.send({"id": "a", "deadline_in": "1s"}, {"id": "b", "deadline_in": "1s"})
    rig.confirming = False
    rig.wait("100ms")
    rig.confirming = True
    rig.reconnect(away_for="5s")
    missed = [(each["id"], each.get("maybe_dispatched")) for each in rig.alarms("missed")]
    assert missed == [("a", True), ("b", None)] and len(rig.ran) == 1


def test_a_silent_broker_stops_dispatching():
    rig = Rig()
    rig.send(*[{"deadline_in": "1h"}] * 100)
    rig.confirming = False
    rig.wait("5s")
    assert len(rig.ran) == 11


def test_slots_are_not_saved_up_while_the_broker_has_no_room():
    rig = Rig()
    rig.send(*[{"deadline_in": "1h"}] * 9)
    rig.room = 0
    rig.wait("340ms")
    rig.room = 1000
    rig.wait("100ms")
    assert [slot for _, slot in rig.ran] == [1, 4]


def test_a_dispatch_held_up_until_its_deadline_is_never_sent():
    rig = Rig()
    rig.one(id="a", deadline_in="200ms")
    rig.room = 0
    rig.wait("200ms")
    rig.room = 1000
    rig.wait("100ms")
    assert rig.ran == [] and "maybe_dispatched" not in rig.alarms("missed")[0]


def test_a_refused_dispatch_ends_in_an_alarm_and_a_refused_alarm_is_kept():
    for clock in ("wall", "manual"):
        rig = Rig(clock=clock)
        rig.refusing = ("streamsched/a/dispatch", "streamsched/a/alarms")
        rig.send({"id": "a", "deadline_in": 5}, {"op": "advance", "to": 1})
        rig.wait("1s")
        rig.refusing = ()
        rig.reconnect()
        first, again = rig.alarms()
        assert rig.one(op="lookup", id="a")["state"] == "failed"
        assert first == again and (first["id"], first["reason"]) == ("a", "publish_refused")


def test_an_alarm_that_makes_the_broker_hang_up_goes_without_its_payload():
    rig = Rig(clock="manual")
    rig.send(*({"id": name, "deadline": 1, "payload": "x" * 70_000} for name in "ab"))
    rig.confirming = False
    rig.advance(1)
    for _ in range(12):
        rig.reconnect()
    assert rig.alarms("missed")[-1]["payload"] is None
    rig.confirming = True
    rig.wait("1s")
    assert rig.alarms("missed")[-1]["id"] == "b"


def test_a_forward_that_makes_the_broker_hang_up_fails_for_good():
    rig = Rig(clock="manual", forward_allow=["#"], ack_timeout=2)
    rig.one(id="a", deadline=50, forward_to="cursed")
    rig.confirming = False
    rig.advance(1)
    for _ in range(5):
        rig.reconnect()
    rig.confirming = True
    rig.advance(40)
    assert len(rig.sent["cursed"]) == 5
    assert [each["reason"] for each in rig.alarms()] == ["publish_refused"]


def test_ids_are_remembered_for_their_time_and_up_to_their_number():
    rig = Rig(settings={"lanes": {"a": {}}, "limits": {"max_remembered_ids": 2}})
    rig.send(*({"id": name, "deadline_in": 5} for name in "abc"))
    rig.wait("1s")
    rig.restart(down_for="59m")
    repeat = rig.one(id="c", deadline_in=5)
    assert (repeat["status"], repeat["state"]) == ("duplicate", "dispatched")
    assert rig.one(op="lookup", id="a")["reason"] == "unknown_job"
    rig.wait("1m")
    assert rig.one(id="c", deadline_in=5)["status"] == "accepted"


def test_a_full_outbox_holds_back_the_inbox():
    rig = Rig(settings={"lanes": {"a": {"clock": "manual"}}, "limits": {"max_outgoing": 20}})
    rig.send(*[{"deadline": 1000}] * 500)
    rig.confirming = False
    rig.post({"op": "advance", "to": 999})
    rig.wait("1s")
    assert len(rig.dispatches) == len(rig.engine.outbox) == 20
    rig.confirming = True
    rig.wait("1s")
    assert len(rig.dispatches) == 500


def test_a_full_lane_refuses_but_still_takes_a_replacement():
    limits = {"max_pending": 2, "max_pending_bytes": 100}
    rig = Rig(settings={"lanes": {"a": {"clock": "manual"}}, "limits": limits})
    results = rig.send(
        {"deadline": 9, "payload": "x" * 101},
        {"deadline": 9, "key": "k"},
        {"deadline": 9},
        {"deadline": 9},
        {"deadline": 9, "key": "k"},
    )
    assert [each.get("reason") for each in results] == [
        "queue_full",
        None,
        None,
        "queue_full",
        None,
    ]
    assert "max_pending_bytes is 100" in results[0]["detail"]


def test_a_dispatch_is_written_before_the_receipts_that_wait_beside_it():
    rig, writes = Rig(), [[]]
    rig.one(deadline_in="9s")
    rig.room = 0
    for _ in range(3):
        rig.post({"op": "lookup", "id": "x"})
    rig.wait("110ms")
    rig.publish = lambda topic, *_, **__: writes[-1].append(topic.rpartition("/")[2])
    rig.flush = lambda: writes.append([])
    rig.room = 1000
    rig.wait(0)
    assert writes[0] == ["dispatch"] and writes[1].count("receipts") == 3


@pytest.mark.parametrize("clock", ["wall", "manual"])
@pytest.mark.parametrize("text", ['a"b\\', '","late":true,"x":"', "\0\n\x7f\u2028", "é😀"])
def test_any_text_in_a_dispatch_stays_text(clock, text):
    rig, job = Rig(clock=clock), {"id": text, "key": text, "group": text, "payload": [text]}
    rig.one(**job, deadline_in=9)
    rig.wait("1s") if clock == "wall" else rig.advance(1)
    (dispatch,) = rig.dispatches
    assert job.items() <= dispatch.items() and "late" not in dispatch


def test_no_more_jobs_are_spent_than_the_broker_has_room_for():
    rig = Rig(machines=100, forward_allow=["lamp"])
    rig.send(*[{"deadline_in": "9s", "forward_to": "lamp", "payload": 1}] * 100)
    rig.room = 0
    rig.wait("110ms")

    def publish(*message, **how):
        rig.room -= 1
        Rig.publish(rig, *message, **how)

    rig.room, rig.publish = 6, publish
    rig.wait(0)
    assert (rig.room, len(rig.sent["lamp"]), len(rig.dispatches)) == (0, 3, 3)
    assert rig.engine.lanes.open["a"].row()["counts"]["dispatched"] == 3
