"""`serve --check`: mistakes that stop a start, and slips that load."""

import logging
from pathlib import Path

import pytest

from streamsched.cli import main
from streamsched.service import load_settings
from streamsched.settings.slips import find_slips
from tests.support.service import ServiceProcess

ROOT = Path(__file__).resolve().parents[2]


@pytest.fixture
def check(tmp_path, capsys, monkeypatch):
    """Gives the exit code, and all that was printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(logging.root, "handlers", [])

    def run(text):
        Path("s.toml").write_text(text)
        code = main(["serve", "--check", "--config", "s.toml"])
        assert [path.name for path in tmp_path.iterdir()] == ["s.toml"]
        return code, "".join(capsys.readouterr())

    yield run
    logging.getLogger("streamsched").setLevel(logging.NOTSET)


def rule(topic="p/+", to="z/{1}", lane="a", more='deadline_in = "5s"'):
    return f"[[lanes.{lane}.intake]]\ntopic = '{topic}'\nforward_to = '{to}'\n{more}\n"


def test_a_good_file_lists_its_lanes(check):
    assert check('[lanes.a]\n[templates."b-*"]') == (0, "The settings are valid. Lanes: a, b-*.\n")


@pytest.mark.parametrize(
    ("text", "why"),
    [
        ("lanes:\n  a:\n    rate: 5/1s\n", "looks like YAML"),
        ("# mine\n---\nbroker: mqtt://h\n", "looks like YAML"),
        ('{"lanes": {}}', "looks like JSON"),
        ('[broker]\nhost = "h"', 'broker: is a key, not a [section]; write broker = "mqtt://'),
        ('[mqtt]\nhost = "h"', 'mqtt: unknown key; write broker = "mqtt://'),
        ("http = 8080", 'http: must be text; write http = "127.0.0.1:8080"'),
        ('[server]\nnode = "a"', "its keys belong at the top of the file"),
        ('[zigbee]\nrate = "1/1s"', "settings go under [lanes.zigbee]"),
        ('[[lanes]]\nname = "a"', "its settings go under [lanes.NAME]"),
        ('[lanes.living.room]\nrate = "1/1s"', "write [lanes.living-room]"),
        ('[lanes."a-*"]', 'goes under [templates."PATTERN"]'),
        ("[templates.a-*]", "put the name in quotes"),
        ("[lanes.a]\n[lanes.a]", "each [section] once"),
        ("[lanes.a]\npool = yes", "write true or false"),
        ('[lanes.a.intake]\ntopic = "a"', "[[lanes.NAME.intake]], in double brackets"),
        ('[[lanes.intake]]\ntopic = "a"', "a section of its own, [[lanes.NAME.intake]]"),
        ('[lanes.a]\ntopic = "a"', "it belongs under [[lanes.NAME.intake]]"),
        ('[lanes.a]\ndeadline_in = "1s"', "did you mean default_deadline_in?"),
        ('[lanes.a.groups."b*"]\nrat = "1/1s"', "did you mean rate?"),
        ('[lanes.a.groups]\n"b*" = "1/1s"', "go under [lanes.NAME.groups.NAME]"),
        ('[lanes.a.home_assistant]\ndiscovry_from = "a"', "did you mean discovery_from?"),
        (
            '[[lanes.a.recurring]]\nid = "r"\ncron = "61 * * * *"',
            "recurring job 'r': cron: bad min",
        ),
        ('http = "0.0.0.0:8080"', "set http_token"),
        ('listen = "0.0.0.0:1883"', "or allow_anonymous"),
        ('username = "u"\npassword_file = "gone"', "cannot read password_file gone"),
        ('broker = "mqtts://localhost"\nca_file = "gone"', "cannot use ca_file gone"),
    ],
)
def test_a_mistake_names_its_cause(check, text, why):
    code, said = check(text)
    assert code == 2 and why in said


@pytest.mark.parametrize(
    ("text", "setting", "why"),
    [
        ('[lanes.zigbee]\nrate = "1/1s"\n' + rule(lane="zigbe"), "lanes.zigbe", "mean zigbee?"),
        ("[lanes.zigbee]\n" + rule(lane="ZIGBEE"), "lanes.ZIGBEE", "mean zigbee?"),
        ('[templates."a*"]\n' + rule(), "lanes.a", "a named lane ignores templates"),
        ("[lanes.Chat]\n[lanes.chat]", "lanes.Chat", "a separate lane from chat"),
        ('[templates."a*"]\n[templates."ab*"]', "templates.", "is never used"),
        ("[lanes.a]\nmax_attempts = 5", "lanes.a.max_attempts", "ack_timeout or pool"),
        (
            "[lanes.a]\npool = true\nmax_attempts = 1\nretry_backoff = 1",
            "retry_backoff",
            "no retry",
        ),
        ('[lanes.a]\nclock = "manual"\nslot = "1s"', "lanes.a.slot", "has no effect"),
        ("[lanes.a]\nforward_retain = true", "forward_retain", "its own `retain`"),
        ('[lanes.a]\nrate = "30/1s"\nslot = "100ms"\nmachines = 1', "lanes.a.rate", "only 10"),
        ('[lanes.a]\nrate = "1/10ms"\nslot = "100ms"', "lanes.a.rate", "rounded up"),
        ('[lanes.a]\nrate = "9/1d"\ntimezone = "Asia/Tokyo"', "timezone", "calendar window"),
        ('[lanes.a]\npool = true\ncount_from = "answer"', "count_from", "has no rate"),
        ('[lanes.a.groups."*"]\n[lanes.a.groups."paid-*"]', 'groups."paid-*"', "is never used"),
        ('[lanes.a.groups."paid-.*"]', "paid-.*", "is taken as it stands"),
        ('[lanes.a.groups."paid/+"]', "paid/+", "is taken as it stands"),
        (
            '[lanes.a]\ncost_rate = "5/1s"\n' + rule(more="deadline_in = 5\ncost = 6"),
            "intake[0].cost",
            "no message can go",
        ),
        (
            '[lanes.a]\nrate = "9/calendar day"\ntimezone = "Asia/Tokyo"\n'
            'recurring = [{id = "r", cron = "@daily"}]',
            "recurring[0].cron",
            "is read in UTC",
        ),
        ("[lanes.a]\nack_timeout = 30000", "lanes.a.ack_timeout", "30000ms"),
        ('[lanes.a]\ndefault_deadline_in = "50ms"', "default_deadline_in", "shorter than a slot"),
        ('[lanes.a]\nforward_allow = ["z/*"]', "forward_allow[0]", "matches only itself"),
        *(
            (rule(to=f"z/{each}"), "intake[0].forward_to", "write {1}")
            for each in ("$1", "${1}", "\\1", "%s", "{}", "{name}", "{{1}}", "{1", "<name>")
        ),
        *(
            (rule(f"p/{each}", "z"), "intake[0].topic", "matches only itself")
            for each in ("*", "**", "lamp*", ">", "{1}")
        ),
        (rule("p/#") + rule("p/+/set"), "intake[1].topic", "is never used"),
        (rule(more="deadline_in = 5\ngroup = '$1'"), "intake[0].group", "write {1}"),
        ("[lanes.a]\nack_timeout = 5\n" + rule(), "lanes.a.intake[0]", "has no reply_topic"),
        (rule("p/", "z"), "intake[0].topic", "for all that is under it"),
        ('broker = "localhost"\n' + rule("p/a ", "z"), "intake[0].topic", "ends with a space"),
        ('broker = "localhost"\nlisten = "127.0.0.1:1"', "listen", "the embedded broker"),
        ('http = "off"\nhttp_write = true', "http_write", "has no effect"),
        ('cluster_lease = "5s"', "cluster_lease", "a single node"),
    ],
)
def test_a_likely_slip_loads_with_a_warning(check, text, setting, why):
    code, said = check(text)
    verdict, warning = said.splitlines()
    assert code == 0 and verdict.startswith("The settings are valid, with 1 warning.")
    assert warning.startswith("warning: ") and setting in warning and why in warning


@pytest.mark.parametrize(
    "text",
    [
        rule(lane="lamp1") + rule("q/+", lane="lamp2"),
        '[lanes.api]\nrate = "1/1s"\n' + rule(lane="zigbee"),
        '[lanes.a]\nrate = ["10/1s", "1000/1h"]\nslot = "100ms"\nmachines = 1',
        "[lanes.a]\nack_timeout = 3600\nmax_attempts = 5",
        rule("p/+/+", "z/{2}-{1}"),
        rule("p/+/set") + rule("p/#"),
        '[lanes.a.groups."www.*"]\n[lanes.a.groups."a?"]\n[lanes.a.groups."ab"]',
        rule("p/+/+/set") + rule("p/+/set/+"),
        rule("p/+", "homie/{1}/$state"),
        '[templates."ab*"]\n[templates."a*"]',
    ],
)
def test_what_is_sound_gets_no_warning(check, text):
    assert check(text)[1].startswith("The settings are valid. ")


def test_the_flag_for_http_writes_is_the_setting(capsys, check):
    assert main(["serve", "--check", "--http", "off", "--http-write"]) == 0
    assert "http_write: has no effect" in capsys.readouterr().err


def test_no_shipped_config_has_a_slip():
    for path in [ROOT / "config/streamsched.toml", *ROOT.glob("examples/*.toml")]:
        assert list(find_slips(load_settings(path))) == [], path.name


async def test_a_start_warns_too(broker, tmp_path):
    async with ServiceProcess(tmp_path, "[lanes.a]\nmax_attempts = 5", broker.url) as service:
        assert "config.likely_slip setting=lanes.a.max_attempts" in service.log
