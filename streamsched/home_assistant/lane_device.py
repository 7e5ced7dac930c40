"""A lane as a device in Home Assistant: its topics, its announcement and its state."""

import json
import time
from dataclasses import dataclass
from importlib.metadata import version

from streamsched.engine.lanes.view import LaneView
from streamsched.node.condition import condition

_ENTITIES = {
    "backlog": {"platform": "sensor", "state_class": "measurement", "icon": "mdi:tray-full"},
    "misses": {"platform": "sensor", "state_class": "total_increasing", "icon": "mdi:timer-alert"},
    "problem": {"platform": "binary_sensor", "device_class": "problem"},
}


@dataclass(frozen=True, slots=True)
class LaneDevice:
    prefix: str
    lane: str

    @property
    def availability_topic(self) -> str:
        return f"{self.prefix}/_home_assistant/{self.lane}/availability"

    @property
    def state_topic(self) -> str:
        return f"{self.prefix}/_home_assistant/{self.lane}/state"

    def announcement(self, discovery_prefix: str) -> tuple[str, bytes]:
        identifier = f"{self.prefix.replace('/', '_')}_{self.lane}"
        entities = {
            name: {
                **kind,
                "name": name.capitalize(),
                "unique_id": f"{identifier}_{name}",
                "value_template": f"{{{{ value_json.{name} }}}}",
            }
            for name, kind in _ENTITIES.items()
        }
        config = {
            "device": {
                "identifiers": [identifier],
                "name": f"{self.prefix} {self.lane}",
                "manufacturer": "streamsched",
                "model": "Lane",
            },
            "origin": {"name": "streamsched", "sw_version": version("streamsched")},
            "availability_topic": self.availability_topic,
            "state_topic": self.state_topic,
            "components": entities,
        }
        return f"{discovery_prefix}/device/{identifier}/config", json.dumps(config).encode()


def state_of(lane: LaneView) -> bytes:
    has_problem = condition(lane, time.time_ns()).level == "bad"
    state = {
        "backlog": lane.pending,
        "misses": lane.counts.get("missed", 0),
        "problem": "ON" if has_problem else "OFF",
    }
    return json.dumps(state).encode()
