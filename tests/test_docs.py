"""The manual's examples run as printed, and what it names exists."""

import json
import re
from pathlib import Path

import pytest
from pydantic import TypeAdapter

from streamsched.engine.gates.lane_gates import KINDS
from streamsched.protocol import messages, words
from streamsched.protocol.limits import Limits
from streamsched.protocol.parsing import read_request
from streamsched.protocol.requests import REQUESTS
from streamsched.service import load_settings
from streamsched.settings.slips import find_slips
from tests.support.brokers import find_program
from tests.support.reader import Reader, steps
from tests.support.waiting import until

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def read(page):
    return (ROOT / page).read_text()


def blocks(page, language):
    found = re.findall(rf"```{language}\n(.*?)```", read(page), re.DOTALL)
    assert found
    return found


def promised(snippet):
    """What the comments of a snippet say that it prints."""
    return re.findall(r"print.*  # (.*)", snippet)


def source():
    return "".join(path.read_text() for path in (ROOT / "streamsched").rglob("*.py"))


@pytest.mark.slow
async def test_the_readme_can_be_followed(tmp_path):
    (_, _, first), *rest = steps("README.md")
    # These two are run by tests/cli/test_demo.py and tests/test_packaging.py.
    assert first == "python3 scripts/run.py demo\npython3 scripts/run.py test\n"
    async with Reader(tmp_path) as reader:
        for step in rest:
            await reader.follow(*step)


@pytest.mark.slow
async def test_the_tutorial_can_be_followed(tmp_path):
    async with Reader(tmp_path) as reader:
        for step in steps("docs/tutorial.md"):
            await reader.follow(*step)
    calls = "".join(screen.text for screen in reader.screens)
    assert re.findall(r'"GET .*" (\d+)', calls) == ["200"] * 15


async def test_the_protocols_first_job_can_be_followed(tmp_path):
    find_program("mosquitto_sub")
    serve, subscribe, publish, *_ = steps("docs/protocol.md")
    async with Reader(tmp_path) as reader:
        await reader.follow(*serve)
        await reader.follow(*subscribe)
        listener = reader.running[-1]
        # mosquitto_sub does not say when it has subscribed.
        for _ in range(300):
            if not listener.text:
                await reader.follow(*publish)
        await until(lambda: "\n" in listener.text)
    assert json.loads(listener.text.splitlines()[0])["payload"] == "hello"


def test_library_snippets(capsys):
    for snippet in blocks("docs/library.md", "python"):
        exec(snippet, {})
        assert capsys.readouterr().out.splitlines() == promised(snippet)


def test_the_protocol_examples_are_valid():
    kinds = messages.Receipt | messages.WorkerMessage | messages.Overload | messages.Outcome
    pages = ("protocol", "durability", "limits", "devices", "pools", "results")
    for block in (each for page in pages for each in blocks(f"docs/{page}.md", "json")):
        for text in re.split(r"\n(?=\{)", block):
            if "type" in (example := json.loads(text)):
                TypeAdapter(kinds).validate_json(text, extra="forbid")
            elif "estimate" in example:
                messages.PoolStatus.model_validate_json(text, extra="forbid")
            elif "status" in example:
                read_request(example, "acks", Limits())
            else:
                channel = next(name for name, ops in REQUESTS.items() if example.get("op") in ops)
                read_request(example, channel, Limits())


def test_every_op_field_and_reason_of_the_protocol_is_described():
    models = [model for ops in REQUESTS.values() for model in ops.values()]
    models += [messages.Dispatch, messages.Missed, messages.Overload, messages.Status]
    models += [messages.Receipt, messages.IntakeStatus, messages.IntakeProblem, messages.Wait]
    names = {field for model in models for field in model.model_fields}
    names |= {op for ops in REQUESTS.values() for op in ops if op}
    names |= {*words._WAITS, *(gate.cause for gate in KINDS)}
    names |= set(re.findall(r'Refusal\(\s*"(\w+)"', source()))
    text = read("docs/protocol.md") + read("docs/pools.md")
    assert {name for name in names if not re.search(f'[`"]{name}[`"]', text)} == set()


@pytest.mark.parametrize("page", ["configuration", "limits", "devices", "pools", "tutorial"])
def test_the_config_examples_of_a_page_load_together(page, tmp_path):
    (tmp_path / "s.toml").write_text("".join(blocks(f"docs/{page}.md", "toml")))
    settings = load_settings(tmp_path / "s.toml")
    assert settings.lanes and list(find_slips(settings)) == []


def test_troubleshooting_quotes_what_the_product_says():
    page, code = read("docs/troubleshooting.md"), re.sub(r'"\s+f?"', "", source())
    first_cells = re.findall(r"(?m)^\| (?:The receipt says )?`(.*?)`", page)
    events = re.findall(r"`([a-z]+\.[a-z_0-9]+)`", page)
    logged = read("docs/operations.md") + read("docs/workers.md")
    assert first_cells and [cell for cell in first_cells if cell not in code] == []
    assert events and [event for event in events if f"`{event}`" not in logged] == []


def test_contributing_names_what_exists():
    page, code = read("CONTRIBUTING.md"), source() + read("tests/support/service.py")
    paths = re.findall(r"(?:streamsched|tests|docs|scripts)/[\w/.]*", page)
    assert paths and [path for path in paths if not (ROOT / path).exists()] == []
    names = re.findall(r"`(_?[A-Z]\w+)`", page)
    code += read("tests/support/rig.py")
    assert names and [n for n in names if not re.search(rf"(?m)^(class )?{n}\b", code)] == []


def test_the_readme_lists_every_page():
    table = read("README.md").partition("## Documentation")[2]
    pages = [path for path in (ROOT / "docs").iterdir() if path.suffix != ".png"]
    assert [page.name for page in pages if f"(docs/{page.name})" not in table] == []


def test_the_readme_has_only_figures_that_the_performance_page_has():
    rows = re.findall(r"(?m)^\| [^|]+ \|(.*)", read("README.md").split("\n## Figures")[1])
    cells = "".join(row for row in rows if re.search(r"^ \d", row))
    number = r"\d[\d,.]*\d%?"
    measured = set(re.findall(number, read("docs/performance.md")))
    assert cells and set(re.findall(number, cells)) - measured == set()


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text().lower())
    return [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), (path, anchor)
