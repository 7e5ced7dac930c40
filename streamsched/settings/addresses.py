"""Hosts, ports and broker URLs, as people write them."""

import ipaddress
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

from streamsched.errors import StreamschedError

_DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}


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
