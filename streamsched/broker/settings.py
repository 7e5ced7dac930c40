"""Where the broker is, and how to sign in to it."""

import ipaddress
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self
from urllib.parse import unquote, urlsplit

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    PrivateAttr,
    SecretStr,
    field_validator,
    model_validator,
)

from streamsched.broker.errors import BrokerRefused
from streamsched.broker.nats_sessions import EmbeddedAccess
from streamsched.errors import StreamschedError

_DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}
_MAX_PASSWORD_BYTES = 65_535  # the most that MQTT can carry


class AddressError(StreamschedError, ValueError):
    """A malformed address. As a ValueError, pydantic reports it under its field."""


def split_address(text: str) -> tuple[str, int]:
    """Split `HOST:PORT`, where an IPv6 host stands in brackets."""
    host, _, port = text.strip().rpartition(":")
    bracketed = host.startswith("[") and host.endswith("]")
    if bracketed:
        host = host[1:-1]
    is_port = port.isascii() and port.isdigit() and len(port) <= 5 and int(port) <= 65_535
    if not (is_port and _is_host(host)) or (":" in host and not bracketed):
        shown = "the address" if "@" in text else repr(text)
        raise AddressError(f"{shown} is not HOST:PORT, such as 127.0.0.1:1883 or [::1]:1883")
    return host, int(port)


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def is_loopback(host: str) -> bool:
    """Whether only this machine can reach `host`. No name but localhost is trusted."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


def reachable_host(host: str) -> str:
    """Where this machine reaches a listener, which may be bound to every address."""
    return {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)


def _is_host(text: str) -> bool:
    try:
        text.encode("idna")
    except UnicodeError:
        return False
    return bool(text) and all(char.isalnum() or char in ".-_:%" for char in text)


class Endpoint(NamedTuple):
    """One broker address. It holds no credentials, so it is safe to log."""

    scheme: str
    host: str
    port: int
    path: str = ""

    @property
    def uses_tls(self) -> bool:
        return self.scheme in ("mqtts", "wss")

    @property
    def uses_websockets(self) -> bool:
        return self.scheme in ("ws", "wss")

    def __str__(self) -> str:
        return f"{self.scheme}://{join_address(self.host, self.port)}{self.path}"


def parse_url(text: str) -> tuple[Endpoint, dict[str, str]]:
    """Split a URL into its address and credentials. Errors never quote it: it may be secret."""
    malformed = AddressError(
        "a broker is HOST:PORT or a URL such as mqtt://HOST:1883, mqtts://HOST:8883, "
        "ws://HOST:8080/mqtt or wss://HOST/mqtt (percent-encode punctuation in a password)"
    )
    try:
        url = urlsplit(text if "://" in text else f"mqtt://{text}")
        port = _DEFAULT_PORTS[url.scheme] if url.port is None else url.port
    except (ValueError, KeyError):
        raise malformed from None
    endpoint = Endpoint(url.scheme, url.hostname or "", port)
    if endpoint.uses_websockets:
        endpoint = endpoint._replace(path=url.path)
    elif url.path.strip("/"):
        raise malformed
    stray_credentials = "@" in url.path or ("@" in text and "://" not in text)
    if not (port and _is_host(endpoint.host)) or url.query or url.fragment or stray_credentials:
        raise malformed
    credentials = {"username": url.username, "password": url.password}
    return endpoint, {key: unquote(value) for key, value in credentials.items() if value}


def url_list(value: Any) -> Any:
    if isinstance(value, str):
        return [part.strip() for part in value.split(",") if part.strip()]
    return value


class BrokerSettings(BaseModel):
    """How to reach a broker. With `broker` empty, it is the embedded one at `listen`."""

    model_config = ConfigDict(frozen=True, extra="forbid", hide_input_in_errors=True)

    broker: tuple[str, ...] = ()
    listen: str = "127.0.0.1:1883"
    username: str | None = None
    password: SecretStr | None = None
    password_file: Path | None = None
    ca_file: Path | None = None
    cert_file: Path | None = None
    key_file: Path | None = None
    tls_insecure: bool = False
    mqtt_version: Literal["auto", "3.1.1", "5"] = "auto"
    keepalive: int = Field(default=5, ge=1, le=65_535)
    allow_anonymous: bool = False

    _embedded: EmbeddedAccess | None = PrivateAttr(default=None)  # set by `embedded_broker`

    @model_validator(mode="before")
    @classmethod
    def _take_credentials_from_urls(cls, data: Any) -> Any:
        """Move them to their own fields, so that `broker` can be shown anywhere."""
        if not isinstance(data, dict):
            return data
        try:
            parsed = [parse_url(url) for url in url_list(data.get("broker", ()))]
        except (AddressError, TypeError, AttributeError):
            return data  # reported under the field's name, below
        found = [credentials for _, credentials in parsed if credentials]
        if not found:
            return data
        if any(credentials != found[0] for credentials in found):
            raise ValueError("the broker URLs hold different credentials; all must share one set")
        return {**data, **found[0]}

    @field_validator("broker", mode="before")
    @classmethod
    def _split_urls(cls, value: Any) -> Any:
        return url_list(value)

    @field_validator("broker")
    @classmethod
    def _normalise_urls(cls, urls: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(str(parse_url(url)[0]) for url in urls)

    @field_validator("listen")
    @classmethod
    def _normalise_listen(cls, text: str) -> str:
        return join_address(*split_address(text))

    @field_validator("mqtt_version", mode="before")
    @classmethod
    def _accept_unquoted_five(cls, value: Any) -> Any:
        return "5" if value in (5, "5.0") else value

    @model_validator(mode="after")
    def _check_broker_combinations(self) -> Self:
        if self.password is not None and self.password_file is not None:
            raise ValueError("set password or password_file, not both")
        if (self.password is not None or self.password_file is not None) and not self.username:
            raise ValueError("a password needs a username")
        if self.key_file and not self.cert_file:
            raise ValueError("key_file needs cert_file")
        if (self.ca_file or self.cert_file) and not any(e.uses_tls for e in endpoints(self)):
            raise ValueError("ca_file and cert_file need a broker URL with mqtts:// or wss://")
        return self


def endpoints(settings: BrokerSettings) -> list[Endpoint]:
    """The addresses that a client tries, in order."""
    if settings.broker:
        return [parse_url(url)[0] for url in settings.broker]
    host, port = split_address(settings.listen)
    return [Endpoint("mqtt", reachable_host(host), port)]


def read_password(settings: BrokerSettings) -> str | None:
    """The password. Its file is read each time, so a rotated one needs no restart."""
    path = settings.password_file
    if path is None:
        return None if settings.password is None else settings.password.get_secret_value()
    try:
        with path.open("rb") as file:
            content = file.read(_MAX_PASSWORD_BYTES + 1)
        password = content.decode("utf-8-sig").rstrip("\r\n")
    except OSError as error:
        raise BrokerRefused(f"cannot read password_file {path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise BrokerRefused(f"password_file {path} is not UTF-8 text") from None
    if not password or len(content) > _MAX_PASSWORD_BYTES:
        raise BrokerRefused(f"password_file {path} must hold 1 to {_MAX_PASSWORD_BYTES} bytes")
    return password
