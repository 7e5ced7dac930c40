"""Where lanes live and who runs them, without servers."""

from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from streamsched.cluster.placement import disagreements, place
from streamsched.cluster.records import MAX_OWN_UNITS, Layout, Profile
from streamsched.settings.cluster import ClusterSettings, mqtt_listeners
from streamsched.settings.lanes import EngineSettings

NAMES = ["a", "ab", "b", "ba", "c", "default"]


def settings(lanes=(), templates=(), **lane):
    return EngineSettings(
        lanes=dict.fromkeys(lanes, lane), templates=dict.fromkeys(templates, lane)
    )


configs = st.builds(
    settings, st.lists(st.sampled_from(NAMES)), st.lists(st.sampled_from(["a*", "*a", "*"]))
)


@given(st.lists(st.tuples(configs, st.integers(1, 8)), max_size=6))
def test_no_change_of_settings_moves_a_lane_that_could_hold_jobs(history):
    layout, homes = Layout(), {}
    for config, shards in history:
        layout = layout.including(config, shards)
        assert layout.including(config, shards) == layout
        for lane in filter(config.for_lane, NAMES):
            homes.setdefault(lane, layout.unit_of(lane))
        assert {lane: layout.unit_of(lane) for lane in homes} == homes
        assert set(homes.values()) <= set(layout.units())


def test_named_lanes_past_the_limit_share_the_shards():
    layout = Layout().including(settings([f"n{n}" for n in range(MAX_OWN_UNITS + 1)]), 4)
    assert len(layout.units()) == MAX_OWN_UNITS + 4
    assert layout.unit_of(f"n{MAX_OWN_UNITS}").startswith("shard.")


@given(st.integers(1, 30), st.lists(st.sets(st.sampled_from("vwxyz"), min_size=1), max_size=6))
def test_lanes_spread_evenly_and_then_stay(number, memberships):
    config = settings([f"n{n}" for n in range(number)])
    layout, holders = Layout().including(config, 4), {}
    for names in memberships:
        nodes = dict.fromkeys(sorted(names), Profile.of(config))
        for _ in range(3):
            holders = place(layout, nodes, holders)
        assert place(layout, dict(reversed(nodes.items())), holders) == holders
        load = Counter(node for unit, node in holders.items() if unit.startswith("lane."))
        assert max(load.values()) - min(load[name] for name in names) <= 1


def test_a_node_that_leaves_disturbs_no_other():
    config = settings([f"n{n}" for n in range(12)])
    layout, profile = Layout().including(config, 4), Profile.of(config)
    before = place(layout, dict.fromkeys("xyz", profile), {})
    after = place(layout, dict.fromkeys("xy", profile), before)
    assert {before[unit] for unit in before if before[unit] != after[unit]} == {"z"}


def test_a_unit_goes_to_a_node_that_can_run_it():
    new = settings(["a", "b", "c"], ["t*"])
    layout = Layout().including(new, 2)
    nodes = {"old": Profile.of(settings(["a"])), "new": Profile.of(new)}
    placed = place(layout, nodes, dict.fromkeys(layout.units(), "old"))
    assert {unit for unit, node in placed.items() if node == "old"} == {"lane.a"}
    assert disagreements(nodes) == dict.fromkeys(["b", "c", "t*"], "new against old (not set)")


def test_only_a_real_difference_is_a_disagreement():
    named = Profile.of(settings(["a"], ["a*"], slot="100ms"))
    assert not disagreements({"x": named, "y": Profile.of(settings([], ["a*"], slot="0.1s"))})
    assert disagreements({"x": named, "y": Profile.of(settings(["a"], ["a*"], slot="1s"))})


def test_addresses_are_read_from_a_comma_list():
    read = ClusterSettings(cluster="a, nats://b:1,[::1]:2,", cluster_lease="5s")
    assert read.cluster == ("nats://a:4222", "nats://b:1", "nats://[::1]:2")
    assert mqtt_listeners(read) == ("mqtt://a:1883", "mqtt://b:1883", "mqtt://[::1]:1883")


@pytest.mark.parametrize(
    ("values", "hint"),
    [
        ({"cluster": "nats://me:hunter2@a"}, "cluster_username"),
        ({"cluster": "mqtt://a"}, "nats://HOST"),
        ({"cluster": "nats://a:99999"}, "nats://HOST"),
        ({"cluster": "nats://a,tls://b"}, "every NATS server"),
        ({"cluster": "a", "cluster_ca_file": "ca.pem"}, "tls://"),
        ({"cluster_password": "hunter2"}, "cluster_username"),
        ({"cluster_lease": "10ms"}, "between 1s"),
    ],
)
def test_bad_settings_are_explained(values, hint):
    with pytest.raises(ValidationError, match=hint) as caught:
        ClusterSettings(**values)
    assert "hunter2" not in str(caught.value)
