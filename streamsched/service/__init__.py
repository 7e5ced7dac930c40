"""The running service. `serve` and `Settings` let it run inside another asyncio program."""

from streamsched.service.app import Service, serve
from streamsched.settings.loading import load_settings
from streamsched.settings.service import Settings

__all__ = ["Service", "Settings", "load_settings", "serve"]
