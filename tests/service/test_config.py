import os
from pathlib import Path

import pytest

from streamsched.service import load_settings
from streamsched.settings.loading import ConfigError

SHIPPED = Path(__file__).resolve().parents[2] / "config" / "streamsched.toml"


@pytest.fixture(autouse=True)
def no_variables(monkeypatch):
    for name in [name for name in os.environ if name.startswith("STREAMSCHED_")]:
        monkeypatch.delenv(name)


def load(tmp_path, text, **flags):
    (tmp_path / "s.toml").write_text(text)
    return load_settings(tmp_path / "s.toml", **flags)


def test_with_nothing_set_there_is_one_lane_on_loopback():
    settings = load_settings()
    assert {name: lane.slot_ns for name, lane in settings.named_lanes().items()} == {
        "default": 10**8
    }
    assert (settings.listen, settings.http) == ("127.0.0.1:1883", "127.0.0.1:8080")


def test_flags_beat_variables_which_beat_the_file(tmp_path, monkeypatch):
    monkeypatch.setenv("STREAMSCHED_NODE", "variable")
    monkeypatch.setenv("STREAMSCHED_PREFIX", "variable")
    monkeypatch.setenv("STREAMSCHED_MAX_ITEMS", "7")
    text = 'node = "file"\nprefix = "file"\ndata = "d"\nbroker = "h:1"\nlimits.max_lanes = 3'
    settings = load(tmp_path, text, node="flag", listen="127.0.0.1:2", http=None)
    assert (settings.node, settings.prefix, settings.data) == ("flag", "variable", tmp_path / "d")
    assert (settings.limits.max_items, settings.limits.max_lanes, settings.broker) == (7, 3, ())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_the_file_may_be_saved_any_usual_way(tmp_path, encoding, newline):
    text = "# Küche\n" + SHIPPED.read_text()
    (tmp_path / "s.toml").write_bytes(text.replace("\n", newline).encode(encoding))
    assert load_settings(tmp_path / "s.toml") == load_settings(SHIPPED)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[lanes.a]\nmachins = 2", "lanes.a.machins: unknown key (did you mean machines?)"),
        ("[lane.a]", "lane: unknown key (did you mean lanes?)"),
        ('slot = "1s"', "slot: unknown key here; it belongs under [lanes.NAME]"),
        ('[lanes.a]\nbroker = "h:1"', "it belongs at the top of the file"),
        ('[lanes]\nslot = "1s"', "lanes.slot: must be a table"),
        ("[lanes.a]\nslot = 100ms", "put text in quotes"),
        ("[lanes.a]\nslot = \u201c1s\u201d", "straight quotes"),
        ("[lanes.a]\nslot = 100", 'lanes.a.slot: needs a unit, as in "100ms" or "100s"'),
        ('[lanes.a]\nslot = "fast"', "lanes.a.slot: must be"),
        ("[lanes.a]\nmachines = true", "lanes.a.machines: must be a whole number"),
        ('[lanes.a]\noverload = "drop"', "'warn', 'reject' or 'shed'"),
        ("[lanes._a]", "lanes._a: must be 1 to 128 letters"),
        ("[lanes.a]\nmargin = 1", "lanes.a: margin: needs"),
        ('[lanes.a]\nforward_allow = "x"', "lanes.a.forward_allow: must be a list"),
        ('[lanes.a]\nclock = "manual"\nack_timeout = "2s"', "ack_timeout: must be a whole number"),
        ('[[lanes.a.blackouts]]\nstart = "22:00"\nend = "6:00"', "needs a timezone"),
        ('[[lanes.a.blackouts]]\nstart = 1\nend = 2\ntimezone = "Berlin"', "[0].timezone: invalid"),
        ('[[lanes.a.recurring]]\nid = "p"\nperiod = 1\nofset = 1', "did you mean offset?"),
        ('data = "C:\\Users"', "Windows path"),
    ],
)
def test_a_mistake_names_the_file_the_key_and_the_fix(tmp_path, text, message):
    with pytest.raises(ConfigError) as caught:
        load(tmp_path, text)
    assert "s.toml: " in str(caught.value) and message in str(caught.value)


def test_a_bad_variable_is_named(monkeypatch):
    monkeypatch.setenv("STREAMSCHED_MAX_PENDING", "many")
    with pytest.raises(ConfigError, match=r"^STREAMSCHED_MAX_PENDING: "):
        load_settings()


@pytest.mark.parametrize(
    "text", ["password = hunter2", 'pasword = "hunter2"', 'password = "hunter2"']
)
def test_no_error_shows_a_password(tmp_path, text):
    with pytest.raises(ConfigError) as caught:
        load(tmp_path, text)
    assert "hunter2" not in str(caught.value)
