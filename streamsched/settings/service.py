"""Everything that can be set. docs/configuration.md explains each key."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, SecretStr, model_validator

from streamsched.log import LogFormat
from streamsched.settings.addresses import split_address
from streamsched.settings.broker import BrokerSettings
from streamsched.settings.cluster import ClusterSettings
from streamsched.settings.lanes import EngineSettings


def _address_or_off(text: str) -> str:
    if text != "off":
        split_address(text)
    return text


def _lower(value: object) -> object:
    return value.lower() if isinstance(value, str) else value


class Settings(BrokerSettings, ClusterSettings, EngineSettings):
    data: Path = Path("streamsched-data")
    http: Annotated[str, AfterValidator(_address_or_off)] = "127.0.0.1:8080"
    http_token: SecretStr | None = None
    http_write: bool = False
    http_payloads: bool = False
    log_format: Annotated[LogFormat, BeforeValidator(_lower)] = "plain"
    log_level: Annotated[Literal["info", "warning", "error"], BeforeValidator(_lower)] = "info"

    @model_validator(mode="after")
    def _check_node(self) -> Self:
        if self.cluster and "node" not in self.model_fields_set:
            raise ValueError("each node of a cluster needs a name of its own: give --node NAME")
        if self.cluster and self.single_session:
            raise ValueError("single_session cannot work in a cluster, which has a session a lane")
        return self
