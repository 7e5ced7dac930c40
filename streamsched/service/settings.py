"""Everything that can be set. docs/configuration.md explains each key."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import AfterValidator, BeforeValidator, SecretStr

from streamsched.broker import BrokerSettings, split_address
from streamsched.engine.settings import EngineSettings
from streamsched.log import LogFormat


def _address_or_off(text: str) -> str:
    if text != "off":
        split_address(text)
    return text


def _lower(value: object) -> object:
    return value.lower() if isinstance(value, str) else value


class Settings(BrokerSettings, EngineSettings):
    data: Path = Path("streamsched-data")
    http: Annotated[str, AfterValidator(_address_or_off)] = "127.0.0.1:8080"
    http_token: SecretStr | None = None
    log_format: Annotated[LogFormat, BeforeValidator(_lower)] = "plain"
    log_level: Annotated[Literal["info", "warning", "error"], BeforeValidator(_lower)] = "info"
