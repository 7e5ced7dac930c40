"""How a lane takes part in Home Assistant's MQTT discovery."""

from typing import Annotated

from pydantic import AfterValidator

from streamsched.protocol import topics
from streamsched.protocol.limits import SettingsModel

_Prefix = Annotated[str, AfterValidator(topics.check_prefix)]


class HomeAssistant(SettingsModel):
    discovery_from: _Prefix  # where the bridge announces its entities
    discovery_to: _Prefix = "homeassistant"  # where Home Assistant looks for them
