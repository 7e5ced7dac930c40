"""SIGHUP reads the config file again."""

import signal

import pytest

from streamsched.service import Settings
from streamsched.settings.changes import sort_changes
from tests.support.cluster import Cluster
from tests.support.service import ServiceProcess, tapped
from tests.support.waiting import until

BELT = '[lanes.belt]\nclock = "manual"\n'
JOBS = [{"id": name, "deadline": 50} for name in "abc"]


async def reload(service, text, event="config.reloaded"):
    """Gives what the service logged in answer."""
    (service.folder / "streamsched.toml").write_text(text)
    before = len(service.log)
    service.process.send_signal(signal.SIGHUP)
    await until(lambda: event in service.log[before:])
    return service.log[before:]


async def dispatched_slots(tap, lane="belt"):
    await tap.ask(lane, {"op": "advance", "to": 20})
    return [each["slot"] for each in await tap.wait(lane, "dispatch", len(JOBS))]


def changes(running, wanted):
    return sort_changes(Settings(**running), Settings(**wanted))


@pytest.mark.parametrize(
    ("running", "wanted", "applied", "need_restart"),
    [
        ({}, {}, [], []),
        ({}, {"lanes": {"default": {"slot": "1s"}}}, ["lanes.default.slot"], []),
        ({}, {"log_level": "error", "http": "off"}, ["log_level"], ["http"]),
        ({}, {"limits": {"max_ahead": "1d"}}, [], ["limits.max_ahead"]),
        ({"http_token": "old"}, {"http_token": "new"}, [], ["http_token"]),
        ({"lanes": {"a": {}}}, {"lanes": {"b": {}}}, [], ["lanes.a", "lanes.b"]),
        (
            {"lanes": {"a": {}}},
            {"lanes": {"a": {"clock": "manual", "machines": 2}}},
            [],
            ["lanes.a.clock", "lanes.a.machines"],
        ),
        (
            {"lanes": {"a": {}}},
            {"lanes": {"a": {"ack_timeout": 5, "max_unacked": 2}}},
            [],
            ["lanes.a.ack_timeout", "lanes.a.max_unacked"],
        ),
        (
            {"templates": {"a*": {}, "*b": {}}},
            {"templates": {"*b": {"machines": 2}, "a*": {}}},
            ["templates.*b.machines"],
            ["templates"],
        ),
    ],
)
def test_each_change_is_applied_or_named(running, wanted, applied, need_restart):
    assert changes(running, wanted)[1:] == (applied, need_restart)


async def test_a_reload_applies_what_it_can_and_names_the_rest(mosquitto, tmp_path):
    service = ServiceProcess(tmp_path, BELT + 'rate = "1/2"', mosquitto.url)
    async with service, tapped(mosquitto.url) as tap:
        await tap.ask("belt", *JOBS)
        text = f'keepalive = 9\n{BELT}rate = "1/5"\n[lanes.new]\nmax_attempts = 2'
        said = await reload(service, text, "config.needs_restart")
        assert "config.reloaded applied=lanes.belt.rate\n" in said
        assert 'config.needs_restart settings="lanes.new, keepalive"' in said
        assert "config.likely_slip setting=lanes.new.max_attempts" in said

        # What still waits for a restart is named each time.
        said = await reload(service, text, "config.needs_restart")
        assert "applied=nothing" in said and "lanes.new, keepalive" in said

        never = '[[lanes.belt.recurring]]\nid = "r"\nperiod = 0'
        for bad in ("rate: 1/1", f'{BELT}rate = "1/1"\nrat = 1', f'{BELT}rate = "1/1"\n{never}'):
            assert "config.reloaded" not in await reload(service, bad, "config.reload_failed")
        assert await dispatched_slots(tap) == [0, 5, 10]
        assert await service.stop() == 0


async def test_a_lane_that_cannot_follow_is_named_with_the_cause(mosquitto, tmp_path):
    async with ServiceProcess(tmp_path, "", mosquitto.url) as service, tapped(mosquitto.url) as tap:
        await tap.ask("default", {"op": "recur", "id": "r", "period": "5s"})
        said = await reload(service, '[lanes.default]\nslot = "1m"', "config.needs_restart")
        assert "applied=nothing" in said and "lanes.default (slot: is longer than" in said


async def test_a_signal_during_the_start_is_acted_on_afterwards(mosquitto, tmp_path):
    service = ServiceProcess(tmp_path, "[lanes.a]\nmax_attempts = 2", mosquitto.url)
    try:
        service.spawn()
        await until(lambda: "config.likely_slip" in service.log)
        service.process.send_signal(signal.SIGHUP)
        await until(lambda: "config.reloaded" in service.log)
    finally:
        service.kill()


@pytest.mark.slow
async def test_a_node_with_no_lane_takes_over_with_the_reloaded_settings(mosquitto, tmp_path):
    with Cluster(tmp_path, BELT + 'rate = "1/2"', mosquitto.url) as cluster:
        nodes = dict(zip("ab", await cluster.start("a", "b"), strict=True))
        owner = nodes.pop((await cluster.holders())["lane.belt"])
        (other,) = nodes.values()
        async with tapped(mosquitto.url) as tap:
            await tap.ask("belt", *JOBS)
            await reload(other, BELT + 'rate = "1/5"')
            await until(lambda: "cluster.settings_differ lane=belt" in owner.log)
            await reload(owner, BELT + 'rate = "1/5"')
            await until(lambda: "cluster.settings_agree" in owner.log)
            assert await owner.stop() == 0
            assert await dispatched_slots(tap) == [0, 5, 10]
