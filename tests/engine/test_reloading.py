"""A config file that is read again, and the log lines for what would otherwise pass unseen."""

from streamsched.engine.engine import Engine
from streamsched.settings.lanes import EngineSettings
from tests.support.rig import Rig


def reload(rig, **lane):
    refused = rig.engine.reload(EngineSettings.model_validate({"lanes": {"a": lane}}))
    rig.wait("5ms")
    return refused


def test_a_slot_lane_becomes_a_rate_lane_and_keeps_its_jobs():
    rig = Rig(slot="1m")
    rig.send(*({"deadline_in": "1h"} for _ in range(5)))
    assert reload(rig, rate="3/1s") == []
    assert len(rig.ran) == 3 and rig.status()["slot_ns"] == 10**6


def test_a_stepped_lane_follows_at_once():
    rig = Rig(clock="manual")
    reload(rig, clock="manual", machines=3)
    assert rig.status()["machines"] == 3


def test_an_override_stands_until_the_file_changes_that_setting(caplog):
    rig = Rig(rate="1/1s")
    rig.one("control", op="configure", rate="2/1s")
    reload(rig, rate="1/1s", max_attempts=9)
    assert rig.status()["limits"][0]["amount"] == 2 and "lane.overridden" in caplog.text
    reload(rig, rate="5/1s")
    rig.restart(rate="5/1s")
    assert rig.status()["limits"][0]["amount"] == 5


def test_a_lane_that_cannot_follow_is_named_and_goes_on_as_it_was():
    rig = Rig(slot="1s")
    rig.one(op="recur", id="r", period="2s")
    (refusal,) = reload(rig, slot="1m")
    assert refusal.startswith("lanes.a (slot: is longer") and rig.status()["slot_ns"] == 10**9


def test_configure_says_when_the_slot_binds():
    rig = Rig()
    assert "the slot binds" in rig.one("control", op="configure", rate="30/1s")["detail"]
    assert "detail" not in rig.one("control", op="configure", slot="10ms")


def test_mistakes_are_logged_without_a_flood(caplog):
    rig = Rig()
    rig.send({"deadline_in": "1s"}, lane="nowhere")
    rig.send(b"not json")
    rig.send(*({"deadline": "soon"} for _ in range(500)))
    assert "lane=nowhere reason=unknown_lane" in caplog.text and "not UTF-8 JSON" in caplog.text
    assert caplog.text.count("message.rejected") == 11
    rig.wait("1m")
    rig.send(b"{")
    assert "left_out_before=492" in caplog.text


def test_a_start_that_never_reached_the_broker_leaves_no_session_to_expect():
    def start(tables):
        return Engine(EngineSettings(), tables, 0, str)

    second = start(start({}).seal().changes)
    assert not second.had_session
    second.listen_again(0)
    second.save_time()
    assert start(second.seal().changes).had_session
