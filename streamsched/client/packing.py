"""From Python values to messages within the service's limits, and back to results. No I/O."""

import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from typing import Any

from pydantic_core import from_json

from streamsched.protocol.limits import Limits
from streamsched.protocol.messages import Result
from streamsched.protocol.parsing import Refusal, labels, too_large

_HEADER_BYTES = 768  # the most that a packet adds, with the longest topic
_MAX_ITEMS = 500
# MQTT 3.1.1 cannot announce a packet limit, so a batch keeps within that of AWS IoT.
MAX_BYTES = 128 * 1024 - _HEADER_BYTES
_RESULT_BYTES = 4096  # allowed for each item in a receipt, which can name two jobs
_LISTED_JOB_BYTES = 10_240  # a listed job has several names, a topic and its last error
_REF_BYTES = 48  # the array's brackets, and the first item's ref

_to_json = json.JSONEncoder(ensure_ascii=False, allow_nan=False, separators=(",", ":")).encode


@dataclass(slots=True)
class Parcel:
    """The items of one message, including those that the client refused and does not send."""

    bodies: list[bytes] = field(default_factory=list)
    labels: list[dict[str, Any]] = field(default_factory=list)
    refused: dict[int, Refusal] = field(default_factory=dict)
    size: int = _REF_BYTES

    def message(self, ref: str) -> bytes:
        """Encode the message. Results come in order, so only the first item needs a `ref`."""
        first = b'{"ref":"%b"%b' % (ref.encode(), b"" if self.bodies[0] == b"{}" else b",")
        return b"[%b%b]" % (first, b",".join(self.bodies)[1:])

    def within(self, packet_bytes: int) -> Iterator["Parcel"]:
        """Split the parcel so that each message and its receipt fit the broker's packet limit."""
        most_bytes, most_items = packet_bytes - _HEADER_BYTES, max(1, packet_bytes // _RESULT_BYTES)
        if self.size <= most_bytes and len(self.labels) <= most_items:
            yield self
            return
        part, bodies = Parcel(), iter(self.bodies)
        for index, given in enumerate(self.labels):
            body = b"" if index in self.refused else next(bodies)
            if len(part.labels) == most_items or (
                part.bodies and part.size + len(body) > most_bytes
            ):
                yield part
                part = Parcel()
            if not body:
                part.refused[len(part.labels)] = self.refused[index]
            elif _REF_BYTES + len(body) > most_bytes:
                part.refused[len(part.labels)] = too_large(
                    "the job is too long", "the broker's packet limit", packet_bytes
                )
            else:
                part.bodies.append(body)
                part.size += len(body) + 1
            part.labels.append(given)
        yield part

    def results(self, answers: Iterable[Result]) -> list[Result]:
        """A result for each item, under the id and ref that the caller gave it."""
        remaining, results = iter(answers), []
        for index, given in enumerate(self.labels):
            refusal = self.refused.get(index)
            result = Result(**refusal.result()) if refusal else next(remaining)
            wanted = {"id": given.get("id", result.id), "ref": given.get("ref")}
            if (result.id, result.ref) != tuple(wanted.values()):
                result = result.model_copy(update=wanted)
            results.append(result)
        return results


def jobs_a_page(packet_bytes: int) -> int:
    """How many jobs a receipt can list without exceeding the broker's packet limit."""
    return max(1, packet_bytes // _LISTED_JOB_BYTES)


def pack(items: Iterable[Mapping[str, Any]], limits: Limits) -> Iterator[Parcel]:
    most_items = min(_MAX_ITEMS, limits.max_items)
    most_bytes = min(MAX_BYTES, limits.max_message_bytes)
    parcel = Parcel()
    for item in items:
        try:
            body = _encode(item, limits)
        except Refusal as refusal:
            parcel.refused[len(parcel.labels)] = refusal
        else:
            if parcel.bodies and parcel.size + len(body) > most_bytes:
                yield parcel
                parcel = Parcel()
            parcel.bodies.append(body)
            parcel.size += len(body) + 1
        parcel.labels.append(labels(dict(item), limits))
        if len(parcel.labels) == most_items:
            yield parcel
            parcel = Parcel()
    if parcel.labels:
        yield parcel


def _encode(item: Mapping[str, Any], limits: Limits) -> bytes:
    """Refuse here whatever would make the service refuse a whole message."""
    fields = {
        name: value if name == "payload" else _plain(value)
        for name, value in item.items()
        if name == "payload" or (value is not None and name != "ref")
    }
    try:
        body = _to_json(fields).encode()
        from_json(b"[%b]" % body)
    except (TypeError, ValueError, RecursionError) as error:
        raise Refusal("invalid", f"cannot be written as JSON: {error}") from None
    if len(body) + _REF_BYTES > limits.max_message_bytes:
        raise too_large("the job is too long", "max_message_bytes", limits.max_message_bytes)
    return body


def _plain(value: object) -> object:
    if isinstance(value, timedelta):
        return f"{value // timedelta(microseconds=1)}us"
    if isinstance(value, datetime):
        # A time with no zone is sent as it is. The service refuses it, which is safer than a guess.
        return (value if value.utcoffset() is None else value.astimezone(UTC)).isoformat()
    return dict(value) if isinstance(value, Mapping) else value
