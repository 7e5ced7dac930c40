import json
import subprocess

import pytest

from scripts.asyncapi import TARGET, document
from tests.support.brokers import find_program
from tests.support.packages import from_npm

PARSER = "@asyncapi/parser@3.6.6"
VALIDATE = """
const {Parser} = require("@asyncapi/parser");
const texts = JSON.parse(require("fs").readFileSync(0, "utf8"));
Promise.all(texts.map(text => new Parser().validate(text))).then(reports => console.log(
  JSON.stringify(reports.map(all => all.filter(one => one.severity < 2).map(one => one.message)))
));
"""


def test_the_document_is_current():
    assert json.loads(TARGET.read_text()) == document(), "run python scripts/asyncapi.py"


@pytest.mark.slow
def test_the_official_parser_accepts_the_document_and_not_a_damaged_one(request):
    folder = from_npm(request.config.cache, PARSER)
    text = TARGET.read_text()
    damaged = text.replace('"action": "send"', '"action": "shout"')
    output = subprocess.check_output(
        [find_program("node"), "-e", VALIDATE],
        input=json.dumps([text, damaged]),
        cwd=folder,
        text=True,
    )
    complaints, complaints_when_damaged = json.loads(output)
    assert complaints == []
    assert complaints_when_damaged
