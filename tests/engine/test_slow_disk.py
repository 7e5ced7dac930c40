"""Slots while a commit is under way, and what a crash then leaves in doubt."""

import pytest

from streamsched.engine.drivers.permits import Permits
from tests.support.rig import Rig


def backlog(rig, jobs, lane="a"):
    rig.send(*({"id": f"j{n}", "deadline_in": "1h"} for n in range(jobs)), lane=lane)


def test_stored_jobs_keep_their_slots_while_receipts_and_pubacks_wait():
    rig = Rig(slot="10ms")
    backlog(rig, 100)
    rig.committing = False
    rig.post({"id": "urgent", "deadline_in": "1s"}, token="its PUBACK")
    rig.wait("200ms")
    assert rig.ran == [(f"j{n}", n + 1) for n in range(20)]
    assert len(rig.sent["a/receipts"]) == 1 and "its PUBACK" not in rig.acknowledged
    rig.committing = True
    rig.wait("10ms")
    assert rig.ran[-1] == ("urgent", 21) and rig.acknowledged[-1] == "its PUBACK"


def test_a_job_that_cannot_wait_for_the_next_slot_waits_for_its_commit():
    rig = Rig()
    backlog(rig, 5)
    rig.committing = False
    rig.post({"id": "urgent", "deadline_in": "200ms"})
    rig.wait("130ms")
    assert rig.ran == []
    rig.committing = True
    rig.wait("100ms")
    assert rig.ran == [("urgent", 1), ("j0", 2)] and rig.alarms() == []


def test_a_new_job_is_not_passed_over_for_one_that_must_wait_just_as_long():
    rig = Rig(slot="1s")
    rig.wait("900ms")
    rig.committing = False
    rig.post(*({"id": f"j{n}", "deadline_in": 60 + n} for n in range(8)))
    rig.wait("150ms")
    rig.committing = True
    rig.wait("10s")
    assert rig.ran == [(f"j{n}", n + 1) for n in range(8)]


def test_nothing_leaves_past_its_permit():
    rig = Rig(slot="10ms")
    backlog(rig, 100)
    rig.committing = False
    rig.wait("2s")
    assert len(rig.ran) == 25
    rig.committing = True
    rig.wait("2s")
    assert [name for name, _ in rig.ran] == [f"j{n}" for n in range(100)]
    assert {each["attempt"] for each in rig.dispatches} == {1}
    assert [each["seq"] for each in rig.dispatches] == list(range(1, 101))


@pytest.mark.parametrize("per_machine", [False, True])
def test_after_a_crash_no_seq_or_slot_is_used_again_and_repeats_are_marked(per_machine):
    rig = Rig(slot="10ms", dispatch_per_machine=per_machine)
    sent = rig.sent["a/dispatch/0" if per_machine else "a/dispatch"]
    backlog(rig, 100)
    rig.committing = False
    rig.wait("200ms")
    first = {each["id"] for each in sent}
    rig.restart()
    rig.wait("2s")
    for field in ("seq", "slot"):
        numbers = [each[field] for each in sent]
        assert numbers == sorted(set(numbers))
    repeats = [each for each in sent[len(first) :] if each["id"] in first]
    assert len(repeats) == 20
    assert all(each["maybe_dispatched"] and each["attempt"] == 2 for each in repeats)
    assert sum("maybe_dispatched" in each for each in sent) == 25


def test_a_clean_stop_leaves_nothing_in_doubt():
    rig = Rig(slot="10ms")
    backlog(rig, 100)
    rig.wait("200ms")
    rig.stop()
    rig.restart()
    rig.wait("1s")
    assert [(each["seq"], each["attempt"]) for each in rig.dispatches] == [
        (n, 1) for n in range(1, 101)
    ]


def test_a_permit_that_was_never_used_costs_no_attempt():
    rig = Rig(ack_timeout="1s", max_attempts=2)
    rig.one(id="a", deadline_in="1h")
    rig.restart()
    rig.wait("1m")
    assert [each["attempt"] for each in rig.dispatches] == [2, 3]


def test_permits_are_for_the_jobs_that_go_next_and_no_others():
    rig = Rig(slot="10ms")
    rig.send(*({"id": f"j{n}", "deadline_in": 9000 - n} for n in range(2000)))
    rig.send(*({"id": f"later{n}", "release_in": 60, "deadline_in": 70} for n in range(50)))
    rig.wait("100ms")
    rig.restart()
    rig.wait("2m")
    assert 0 < sum("maybe_dispatched" in each for each in rig.dispatches) <= 26


def test_a_deposed_owner_publishes_nothing():
    rig = Rig(slot="10ms")
    backlog(rig, 9)
    rig.loop._entitled = lambda: False
    rig.now_ns += 10**7
    rig.loop.turn()
    assert rig.ran == []


@pytest.mark.parametrize("slot_ms", [8, 10, 15, 16, 20])
def test_a_commit_that_no_one_waits_for_keeps_clear_of_a_slots_start(slot_ms, monkeypatch):
    rig = Rig(slot=f"{slot_ms}ms")
    backlog(rig, 200)
    starts, start = [], rig._host.start
    monkeypatch.setattr(rig._host, "start", lambda write: (starts.append(rig.now_ns), start(write)))
    rig.wait("400ms")  # before the first clean-up
    into_ms = [at % (slot_ms * 10**6) / 10**6 for at in starts]
    assert len(starts) > 8 and min(into_ms) >= 1.5 and max(into_ms) <= slot_ms - 6


def test_a_dispatch_does_not_wait_for_the_renewal_of_permits(monkeypatch):
    rig = Rig(slot="10ms")
    backlog(rig, 200)
    rig.wait("10ms")
    renewals, renew = [], Permits.renew

    def noted(permits):
        renewals.append((rig.now_ns - rig.start_ns) / 10**9 - rig.left_at[-1])
        return renew(permits)

    monkeypatch.setattr(Permits, "renew", noted)
    rig.wait("1s")
    assert len(renewals) > 10 and max(renewals) < 0.005
