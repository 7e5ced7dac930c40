"""How a lane takes part in Home Assistant's MQTT discovery."""

from typing import Annotated

from pydantic import AfterValidator

from streamsched.protocol import topics
from streamsched.protocol.limits import SettingsModel


class HomeAssistant(SettingsModel):
    discovery_from: Annotated[str, AfterValidator(topics.check_prefix)]
