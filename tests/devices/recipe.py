"""The Zigbee recipe as the docs print it, and a rig that notes what reaches the devices."""

import json
import re
import tomllib
from pathlib import Path
from typing import NamedTuple

from tests.support.rig import Rig

ROOT = Path(__file__).resolve().parents[2]
_SECTION = (ROOT / "docs/recipes.md").read_text().partition("## A Zigbee network")[2]
RECIPE = re.search(r"```toml\n(.*?)```", _SECTION, re.DOTALL)[1]


class Forward(NamedTuple):
    topic: str
    payload: bytes
    at_s: float
    properties: object


class DeviceRig(Rig):
    """With no settings, its lane is the recipe's."""

    def __init__(self, **lane):
        self.forwards = []
        super().__init__(**lane or tomllib.loads(RECIPE)["lanes"]["zigbee"])

    def publish(self, topic, payload, token, **how):
        super().publish(topic, payload, token, **how)
        if not topic.startswith("streamsched/"):
            at_s = (self.now_ns - self.start_ns) / 10**9
            self.forwards.append(Forward(topic, payload, at_s, how["properties"]))

    def say(self, topic, payload):
        self.plain(topic, (payload if isinstance(payload, str) else json.dumps(payload)).encode())

    @property
    def commands(self):
        return [(each.topic, each.payload.decode()) for each in self.forwards]
