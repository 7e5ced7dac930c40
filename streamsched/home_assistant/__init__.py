"""Makes Home Assistant send its commands through a lane, by way of its MQTT discovery."""

from streamsched.home_assistant.session import run_discovery

__all__ = ["run_discovery"]
