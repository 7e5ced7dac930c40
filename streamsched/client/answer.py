"""A worker's answer to a dispatch, and its JSON. No I/O."""

import json
from typing import NamedTuple

from pydantic_core import from_json, to_json

from streamsched.client.retry_after import RetryAfter
from streamsched.protocol.limits import Limits
from streamsched.protocol.parsing import Refusal, payload_text
from streamsched.protocol.requests import RealCost
from streamsched.text import printable

_DETAIL_LENGTH = 200
# The most that an answer and its packet add to a result, with a long id, topic and cost.
FRAME_BYTES = 3072

_strict_json = json.JSONEncoder(ensure_ascii=False, allow_nan=False, separators=(",", ":")).encode


class UnfitResult(Exception):
    """The service would refuse this result. The message says why."""


class Answer(NamedTuple):
    status: str
    result: object = None
    cause: str | RetryAfter | None = None
    final: bool = False
    cost: RealCost | None = None

    @property
    def ends_job(self) -> bool:
        return self.status == "done" or self.final

    def members(self, limits: Limits, max_result_bytes: int) -> bytes:
        """The members of its JSON object, less those that name the job. Raises UnfitResult."""
        fields: dict[str, object] = {"status": self.status}
        if self.cause:
            fields["detail"] = printable(str(self.cause)[:_DETAIL_LENGTH])
        if isinstance(self.cause, RetryAfter):
            fields.update(retry_in=self.cause.seconds, hold=self.cause.hold)
        if self.final:
            fields["final"] = True
        if self.cost is not None:
            fields["cost"] = self.cost
        members = to_json(fields)[1:-1]
        if self.result is None:
            return members
        return b'%b,"result":%b' % (members, _encode(self.result, limits, max_result_bytes))


def answer_json(job_id: str, attempt: int, members: bytes) -> bytes:
    return b'{"id":%b,"attempt":%d,%b}' % (to_json(job_id), attempt, members)


def _encode(result: object, limits: Limits, max_bytes: int) -> bytes:
    try:
        body = _strict_json(result).encode()
        if len(body) > max_bytes:
            raise UnfitResult(
                f"the result has {len(body)} bytes; max_result_bytes and the limits on "
                f"a message allow {max_bytes}"
            )
        # It is read as the service will read it, because one bad item would spoil a whole array.
        payload_text(from_json(b"[[%b]]" % body)[0][0], limits)
    except (TypeError, ValueError, RecursionError) as error:
        raise UnfitResult(f"the result cannot be written as JSON: {error}") from None
    except Refusal:
        raise UnfitResult(f"the result is nested more than {limits.max_nesting} deep") from None
    return body
