"""docs/configuration.md gives every setting, with the type and default that the models have."""

import re
import shlex
import tomllib
from argparse import ArgumentParser, Namespace
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Literal, Union, get_args, get_origin

import pytest
from pydantic import SecretStr
from pydantic_core import to_jsonable_python

from streamsched.cli import main
from streamsched.service import load_settings
from streamsched.settings.lanes import LIVE_SETTINGS, LaneSettings
from streamsched.settings.slips import find_slips
from streamsched.settings.tables import all_tables

DOCS = Path(__file__).resolve().parents[2] / "docs"
PAGE = (DOCS / "configuration.md").read_text()
TABLES = {table.header: table for table in all_tables() if table.path[:1] != ("templates",)}
TYPE_NAMES = {bool: "boolean", int: "integer", str: "text", SecretStr: "text", Path: "path"}


def documented():
    """Each row, as its table's header, its key, and its other cells."""
    for where, body in re.findall(
        r"(?m)^\| (top-level key|key in \S+) .*\n.*\n((?:\|.*\n)+)", PAGE
    ):
        header = where.removeprefix("key in ").strip("`") if "`" in where else "[]"
        for line in body.splitlines():
            key, *cells = line[2:-2].split(" | ")
            yield header, key.strip("`"), *cells


def bare(annotation):
    """The type without its constraints, and without None as a choice."""
    if get_origin(annotation) is Annotated:
        return bare(get_args(annotation)[0])
    if get_origin(annotation) in (Union, UnionType):
        choices = [each for each in get_args(annotation) if each is not NoneType]
        return bare(choices[0]) if len(choices) == 1 else annotation
    return annotation


@pytest.mark.parametrize("header", TABLES)
def test_each_key_has_one_row_or_a_table_of_its_own(header):
    table, depth = TABLES[header], len(TABLES[header].path)
    inner = {
        other.path[depth]
        for other in all_tables()
        if other.path[:depth] == table.path and other != table
    }
    rows = [key for where, key, *_ in documented() if where == header]
    assert sorted(rows) == sorted(table.fields.keys() - inner)


def test_each_row_has_the_models_type():
    for header, key, kind, _, meaning in documented():
        field = TABLES[header].fields[key]
        annotation = bare(field.annotation)
        item = bare(get_args(annotation)[0]) if get_origin(annotation) is tuple else annotation
        if get_origin(item) is Literal and "`" in kind:
            assert re.findall("`(.*?)`", kind) == list(get_args(item)), key
        elif get_origin(annotation) is tuple:
            assert "list" in kind or kind.startswith("rates"), key
        elif annotation is int and field.alias:
            assert kind == "duration", key
        else:
            assert get_origin(annotation) is not Literal, key
            assert kind == TYPE_NAMES.get(annotation, kind), key
        assert meaning.endswith("."), key


def test_each_row_has_the_models_default():
    for header, key, _, default, _ in documented():
        field = TABLES[header].fields[key]
        if field.is_required():
            assert default == "required", key
        elif (actual := field.get_default(call_default_factory=True)) in (None, (), {}):
            assert default == "none", key
        else:
            written = tomllib.loads("value = " + default.strip("`"))["value"]
            assert repr(written) == repr(to_jsonable_python(actual)), key


def test_the_settings_that_reload_are_listed():
    (item,) = re.findall(r"(?s)- in a lane or template: (.*?)\n\n", PAGE)
    keys = {LaneSettings.model_fields[name].alias or name for name in LIVE_SETTINGS}
    assert set(re.findall("`(.*?)`", item)) == keys


def test_the_examples_have_no_slip(tmp_path):
    (path := tmp_path / "s.toml").write_text("".join(re.findall(r"(?s)```toml\n(.*?)```", PAGE)))
    assert list(find_slips(load_settings(path))) == []


def test_the_example_of_a_warning_is_what_is_printed():
    (slip,) = find_slips(load_settings(lanes={"mail": {"max_attempts": 5}}))
    assert f"warning: {slip.setting}: {slip.detail}\n" in PAGE


@pytest.mark.parametrize("page", ["commands", "files", "configuration"])
def test_each_command_on_a_page_is_understood(page, monkeypatch):
    parse = ArgumentParser.parse_args

    def only_parse(parser, words):
        parse(parser, words)
        return Namespace(run=lambda _: 0)

    monkeypatch.setattr(ArgumentParser, "parse_args", only_parse)
    lines = re.findall(
        r"(?m)^(?:\$ (?:.*\| )?)?streamsched ([^<\n]*)", (DOCS / f"{page}.md").read_text()
    )
    assert lines and all(main(shlex.split(line)) == 0 for line in lines)
