"""Checks the cost that a handler or a turn reports, so that it cannot spoil their answer."""

from collections.abc import Mapping
from functools import lru_cache

from pydantic import TypeAdapter, ValidationError

from streamsched import log
from streamsched.client.errors import ClientError
from streamsched.client.fields import Cost
from streamsched.protocol.messages import Dispatch
from streamsched.protocol.requests import RealCost

_REAL_COST: TypeAdapter[RealCost] = TypeAdapter(RealCost)


def real_cost(job: Dispatch, cost: Cost) -> RealCost:
    """The cost as the service will read it. Raises ClientError if the service would refuse it."""
    if not job.ack:
        _warn_once(job.lane)
    try:
        return _REAL_COST.validate_python(dict(cost) if isinstance(cost, Mapping) else cost)
    except ValidationError as error:
        raise ClientError(f"cost: {error.errors()[0]['ctx']['error']}") from None
    except TypeError:
        raise ClientError('cost: a name must be text, as in {"input": 1200}') from None


@lru_cache(maxsize=1000)
def _warn_once(lane: str) -> None:
    log.warning("client.cost_ignored", lane=lane, cause="the lane has no ack_timeout")
