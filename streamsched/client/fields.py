"""The keyword arguments that the client takes. docs/protocol.md gives their meanings."""

from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, Literal, TypedDict

from streamsched.protocol.requests import Encoding, KeptState

Instant = datetime | str | int | float
Span = timedelta | str | int | float
Cost = int | Mapping[str, int]
Rates = str | Sequence[str]
Hold = Literal["group", "lane"]
ListedState = KeptState | Literal["pending", "dispatched", "awaiting_ack"]


class AmendFields(TypedDict, total=False):
    release: Instant | None
    release_in: Span | None
    deadline: Instant | None
    deadline_in: Span | None
    sent_at: Instant | None
    priority: int | None
    cost: Cost | None
    payload: Any


class _Routing(TypedDict, total=False):
    group: str | None
    forward_to: str | None
    encoding: Encoding | None
    retain: bool | None
    qos: int | None


class CallFields(AmendFields, _Routing, total=False):
    id: str | None
    key: str | None
    rerun: bool | str | None


class JobFields(CallFields, total=False):
    """One job."""

    reply_to: str | None


class TurnFields(TypedDict, total=False):
    deadline: Instant | None
    deadline_in: Span | None
    priority: int | None
    cost: Cost | None
    group: str | None


class RecurringFields(_Routing, total=False):
    offset: Span | None
    cron: str | None
    timezone: str | None
    deadline_in: Span | None
    priority: int | None
    cost: Cost | None
    payload: Any
    reply_to: str | None


class GroupFields(TypedDict, total=False):
    rate: Rates
    max_unacked: int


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
