"""The keyword arguments that the client takes. docs/protocol.md gives their meanings."""

from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, Literal, TypedDict

from streamsched.protocol.requests import Encoding

Instant = datetime | str | int | float
Span = timedelta | str | int | float


class Changes(TypedDict, total=False):
    release: Instant | None
    release_in: Span | None
    deadline: Instant | None
    deadline_in: Span | None
    priority: int | None
    payload: Any


class JobFields(Changes, total=False):
    """One job."""

    id: str | None
    key: str | None
    forward_to: str | None
    encoding: Encoding | None


class RecurringFields(TypedDict, total=False):
    offset: Span | None
    deadline_in: Span | None
    priority: int | None
    payload: Any
    forward_to: str | None
    encoding: Encoding | None


class ConnectionFields(TypedDict, total=False):
    prefix: str | None
    username: str | None
    password: str | None
    password_file: str | Path | None
    ca_file: str | Path | None
    cert_file: str | Path | None
    key_file: str | Path | None
    tls_insecure: bool | None
    mqtt_version: Literal["auto", "3.1.1", "5"] | None
    keepalive: int | None
