"""What MQTT 5 lets a message carry beside its payload."""

from typing import NamedTuple


class Properties(NamedTuple):
    expiry_s: int | None = None
    content_type: str | None = None
    response_topic: str | None = None
    correlation_data: bytes | None = None
    user: tuple[tuple[str, str], ...] = ()
