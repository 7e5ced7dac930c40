"""One lane's long work, beside lanes that have little. Time is counted in steps of the engine."""

import json
import logging
import tracemalloc

import pytest

from tests.support.rig import Rig

NIGHTLY = {"start": "22:00", "end": "06:00", "timezone": "Europe/Berlin"}
READING_NS = 400_000  # a step reads four items


class TimedRig(Rig):
    """Each look at the clock has a cost, so that long work takes time."""

    def charge_for_steps(self, step_ns=100_000):
        def now_ns():
            self.now_ns += step_ns
            return self.now_ns

        self._host.now_ns = now_ns


def far(jobs, **more):
    return [{"release_in": 600, "deadline_in": 90_000, **more}] * jobs


def test_lanes_take_turns_and_pubacks_keep_their_order():
    rig = TimedRig(settings={"lanes": {"flood": {}, "a": {}}})
    rig.charge_for_steps(READING_NS)
    for number in range(3):
        rig.post(*far(3000), lane="flood", token=number)
    rig.post({"id": "prompt", "deadline_in": "2s"}, token=3)
    rig.wait("250ms")
    assert rig.ran == [("prompt", 1)] and len(rig.sent["flood/receipts"]) == 0
    assert rig.acknowledged == [0, 1, 2, 3]  # the flood is stored unread


def test_messages_stored_unread_are_read_in_order_after_a_crash():
    rig = TimedRig(clock="manual")
    rig.charge_for_steps(READING_NS)
    rig.post(*({"id": f"j{n}", "deadline": 9000} for n in range(4000)), token=1)
    rig.post({"op": "cancel", "id": "j3999"}, token=2)
    rig.wait("200ms")
    assert rig.acknowledged == [1, 2] and not rig.sent["a/receipts"]
    rig.restart()
    rig.restart()
    assert [len(each["results"]) for each in rig.sent["a/receipts"]] == [4000, 1]
    assert rig.status()["pending"] == 3999


@pytest.mark.parametrize("flooded", ["a", "other"])
def test_an_answer_that_came_in_time_counts(flooded):
    rig = TimedRig(settings={"lanes": {"a": {"ack_timeout": "200ms"}, "other": {}}})
    rig.one(id="once", deadline_in="1h")
    rig.wait("100ms")
    rig.charge_for_steps(READING_NS)
    rig.post(*far(6000), lane=flooded)
    rig.post({"id": "once", "status": "done"}, channel="acks")
    rig.wait("300ms")
    assert rig.engine.inbox.bytes, "the flood must outlast the timeout"
    rig.wait("2s")
    assert rig.ran == [("once", 1)]


def test_a_timeout_waits_for_an_answer_that_is_held_up_in_the_inbox():
    rig = Rig(settings={"lanes": {"a": {"ack_timeout": "200ms"}}, "limits": {"max_outgoing": 1}})
    rig.wait("20ms")
    rig.one(id="once", deadline_in="1h")
    rig.wait("80ms")
    rig.confirming = False
    rig.post({"op": "lookup", "id": "once"})
    rig.wait("1ms")
    rig.post({"id": "once", "status": "done"}, channel="acks")
    rig.wait("900ms")
    rig.confirming = True
    rig.wait("1s")
    assert rig.ran == [("once", 1)]


@pytest.mark.parametrize(
    ("channel", "item"),
    [
        ("control", {"op": "configure", "machines": 2}),
        ("control", {"op": "configure", "slot": "50ms"}),
        ("control", {"op": "pause", "resume_in": "1m"}),
        ("jobs", {"op": "recur", "id": "r", "period": "100ms", "deadline_in": "1d"}),
    ],
)
def test_long_work_leaves_another_lane_its_slots_and_ends(channel, item):
    lanes = {"a": {"slot": "10ms"}, "big": {"overload": "reject", "horizon": 500}}
    rig = TimedRig(settings={"lanes": lanes})
    rig.send(*far(8000), lane="big")
    rig.send(*[{"deadline_in": "1h"}] * 100)
    rig.charge_for_steps()
    rig.post(item, channel=channel, lane="big")
    rig.wait("15ms")
    assert rig.engine.lanes.open["big"].tasks
    rig.wait("1s")
    assert [slot for _, slot in rig.ran] == list(range(1, 101))
    assert rig.sent["big/receipts"][-1]["results"][0]["status"] == "ok"


@pytest.mark.parametrize("steps_ms", [1, 4, 7])
def test_a_crash_in_the_middle_of_a_new_slot_length_shifts_no_job(steps_ms):
    rig = TimedRig(slot="1s", machines=5000)
    rig.send(*[{"release": "2030-01-07T12:00:05.25Z", "deadline_in": "1m"}] * 1500)
    rig.charge_for_steps()
    rig.post({"op": "configure", "slot": "10ms"}, channel="control")
    rig.wait(f"{steps_ms}ms")
    assert rig.engine.lanes.open["a"].tasks
    rig.restart()
    rig.wait("9s")
    assert [each["time"][17:] for each in rig.dispatches] == ["05.250Z"] * 1500


def test_a_crash_in_the_middle_of_a_manual_slot_does_not_fill_it_twice():
    rig = TimedRig(clock="manual", machines=900)
    rig.send(*[{"deadline": 1}] * 1000)
    rig.charge_for_steps()
    rig.post({"op": "advance", "to": 1})
    rig.wait("10ms")
    assert 0 < len(rig.dispatches) < 900
    rig.restart()
    rig.advance(1)
    assert sorted({(each["seq"], each["machine"]) for each in rig.dispatches}) == [
        (n + 1, n) for n in range(900)
    ]
    assert (
        sum(each["misses"] for each in rig.alarms("overload")) == len(rig.alarms("missed")) == 100
    )


def test_a_slot_too_large_to_send_goes_over_several_and_spends_no_attempt():
    rig = Rig(machines=200, ack_timeout="1m", max_attempts=1)
    rig.send(*({"id": f"j{n}", "deadline_in": "8s"} for n in range(200)))
    rig.room = 0
    for _ in range(70):
        rig.wait("100ms")
        rig.room = 5
        rig.loop.turn()
        rig.room = 0
    assert sorted(each["id"] for each in rig.dispatches) == sorted(f"j{n}" for n in range(200))
    assert {each["attempt"] for each in rig.dispatches} == {1}
    assert len({each["slot"] for each in rig.dispatches}) > 1
    rig.room = 1000
    assert rig.status()["counts"]["dispatched"] == 200 and rig.alarms() == []


def test_a_long_payload_is_held_and_stored_once():
    rig, payload = Rig(), "x" * 900_000
    rig.one("control", op="pause", resume_in="1h")
    rig.one(op="recur", id="r", period="100ms", deadline_in="2h", payload=payload)
    rig.one(id="plain", deadline_in="2h", payload=payload[1:])
    rig.send(*({"op": "amend", "id": "plain", "priority": n} for n in range(50)))
    rig.wait("2s")
    assert sum(map(len, rig.journal.records.values())) < 3_000_000
    rig.restart()
    live = rig.engine.lanes.open["a"]._parts.jobs.live.values()
    assert len(live) > 600 and len({id(job.payload) for job in live}) == 2
    rig.send({"op": "cancel", "id": "r"}, {"op": "cancel", "id": "plain"})
    rig.wait("3s")
    assert rig.store.bytes < 100_000


def test_the_lanes_of_a_template_share_its_blackouts():
    def bytes_a_lane(template):
        rig = Rig(settings={"templates": {"t*": template}})
        tracemalloc.start()
        for number in range(20):
            rig.one(lane=f"t{number}", deadline_in="1h")
            rig.one("control", f"t{number}", op="pause", resume_in="1m")
        used = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        return used / 20

    assert bytes_a_lane({"blackouts": [NIGHTLY]}) < 1.5 * bytes_a_lane({})


def test_a_lane_that_is_asked_reports_ahead_of_thousands():
    rig = TimedRig(settings={"lanes": {f"l{n}": {} for n in range(1500)} | {"a": {}}})
    rig.wait("300ms")
    before = len(rig.sent["a/status"])
    rig.one(op="check", deadline_in=1)
    rig.wait("300ms")
    assert len(rig.sent["a/status"]) == before + 1


@pytest.mark.parametrize(
    ("channel", "item"),
    [
        ("jobs", b"nonsense"),
        ("jobs", {"op": "lookup", "id": "x"}),
        ("jobs", {"op": "cancel", "id": "x"}),
        ("jobs", {"op": "check", "deadline_in": 1}),
        ("jobs", {"deadline": 5}),
        ("acks", {"id": "x", "status": "done"}),
        ("control", {"op": "configure"}),
    ],
)
def test_a_request_that_changes_nothing_opens_no_lane(channel, item):
    rig = Rig(settings={"templates": {"*": {}}, "limits": {"max_lanes": 1}})
    for lane in "bca":
        rig.send(item, channel=channel, lane=lane)
    rig.restart()
    assert rig.one(deadline_in=1)["status"] == "accepted"
    assert list(rig.engine.lanes.open) == ["a"]
    assert [each["seq"] for each in rig.sent["a/receipts"]] == [1, 2]


def test_the_names_of_unopened_lanes_are_bounded_and_no_seq_is_used_again():
    rig = Rig(settings={"templates": {"*": {}}})
    for lane in ["a", "a", *map(str, range(1100))]:
        rig.post(b"?", lane=lane)
    rig.wait("1s")
    rig.restart()
    rig.one(deadline_in=1)
    assert len(rig.engine._reader.unopened) <= 1000
    seqs = [each["seq"] for each in rig.sent["a/receipts"]]
    assert len(seqs) == 3 and seqs == sorted(set(seqs))


def test_the_seqs_of_many_machines_are_not_written_at_each_commit():
    rig = Rig(clock="manual", machines=2000, dispatch_per_machine=True)
    rig.send(*[{"deadline": 1}] * 2000, {"op": "advance", "to": 1})
    rig.wait("2s")
    rig.one(op="lookup", id="x")
    assert len(json.dumps([each.decode() for each in rig.journal.records.values()][-1])) < 2000


def test_a_step_that_holds_the_loop_is_logged_by_name(monkeypatch, caplog):
    rig = Rig()
    read = rig.engine.read

    def slow_read(*arguments):
        if lane := read(*arguments):
            rig.now_ns += 10**9
        return lane

    monkeypatch.setattr(rig.engine, "read", slow_read)
    with caplog.at_level(logging.WARNING, "streamsched"):
        rig.one(deadline_in=5)
    assert caplog.messages == ["loop.slow_step step=read lane=a ms=1000"]


def test_a_long_message_is_not_begun_just_before_a_slot():
    rig = Rig(settings={"lanes": {"a": {"slot": "10ms"}, "big": {"clock": "manual"}}})
    rig.send(*[{"deadline_in": "1h"}] * 9)
    rig.wait("5ms")
    rig.post({"deadline": 9, "payload": "x" * 900_000}, lane="big")
    rig.wait("4ms")
    assert not rig.sent["big/receipts"]
    rig.wait("1ms")
    assert rig.sent["big/receipts"] and len(rig.ran) == 1


def test_a_crowd_of_lanes_takes_its_slots_before_any_is_sent():
    rig = TimedRig(settings={"templates": {"l*": {}}, "lanes": {"a": {"slot": "10ms"}}})
    for lane in range(300):
        rig.post(*[{"release_in": "1s", "deadline_in": "1h"}] * 3, lane=f"l{lane}")
    rig.send(*[{"release_in": "1s", "deadline_in": "1h"}] * 30)
    rig.wait("990ms")
    rig.charge_for_steps()
    rig.wait("500ms")
    slots = {rig.sent[f"l{lane}/dispatch"][0]["time"] for lane in range(300)}
    assert slots == {"2030-01-07T12:00:01.000Z"}
    assert [slot for _, slot in rig.ran][:5] == [100, 101, 102, 103, 104]


def test_a_crowd_too_large_for_its_slots_shares_the_loss():
    rig = TimedRig(settings={"templates": {"l*": {}}})
    for lane in range(300):
        rig.post(*[{"release_in": "1s", "deadline_in": "1h"}] * 50, lane=f"l{lane}")
    rig.wait("990ms")
    rig.charge_for_steps(250_000)
    rig.wait("5s")
    used = [len(rig.sent[f"l{lane}/dispatch"]) for lane in range(300)]
    assert sum(used) < 300 * 40, "the crowd must be too large"
    assert min(used) > 2 * max(used) / 3


def test_a_lane_that_a_crowd_passes_over_still_tells_of_its_miss():
    rig = TimedRig(settings={"templates": {"l*": {}}})
    for lane in range(300):
        rig.post({"id": "j", "release_in": "1s", "deadline_in": "1100ms"}, lane=f"l{lane}")
    rig.wait("990ms")
    rig.charge_for_steps(250_000)
    rig.wait("1s")
    ends = [
        [each["type"] for each in rig.sent[f"l{lane}/dispatch"] + rig.sent[f"l{lane}/alarms"]]
        for lane in range(300)
    ]
    assert {tuple(kind for kind in each if kind != "overload") for each in ends} == {
        ("dispatch",),
        ("missed",),
    }
