"""A job that has its slot and cannot be sent still misses on time, wherever it stands in line."""

import pytest

from tests.support.rig import Rig

_SOON = {"release_in": "1s"}


def lent_deadline(rig):
    rig.send(
        {"id": "ahead", "group": "door", "deadline_in": "1m", **_SOON},
        {"id": "urgent", "group": "door", "deadline_in": "1100ms", **_SOON},
    )


def lent_deadline_to_a_late_job(rig):
    rig.send(
        {"id": "ahead", "group": "door", "deadline_in": "500ms", **_SOON},
        {"id": "urgent", "group": "door", "deadline_in": "1100ms", **_SOON},
    )


def replaced_update(rig):
    rig.one(id="old", key="lamp", deadline_in="1050ms", **_SOON)
    rig.one(id="ahead", key="lamp", deadline_in="1m", **_SOON)
    rig.one(id="urgent", deadline_in="1100ms", **_SOON)


@pytest.mark.parametrize("limit", [{}, {"rate": "9/1s"}])
@pytest.mark.parametrize(
    ("fill", "settings", "ran"),
    [
        (lent_deadline, {"ordered": True}, ["ahead"]),
        (lent_deadline_to_a_late_job, {"ordered": True, "on_miss": "late"}, ["ahead", "urgent"]),
        (replaced_update, {}, ["ahead"]),
    ],
)
def test_a_miss_behind_a_less_urgent_job_is_announced_at_its_deadline(fill, settings, ran, limit):
    rig = Rig(slot="10ms", machines=2, **settings, **limit)
    fill(rig)
    rig.wait("900ms")
    rig.room = 0
    rig.wait("300ms")
    rig.room = 1000
    rig.wait("1s")
    (alarm,) = (each for each in rig.alarms("missed") if each["id"] == "urgent")
    assert alarm["slot"] == alarm["deadline_slot"]
    assert [each["id"] for each in rig.dispatches] == ran
