"""One node of a cluster."""

from streamsched.broker import BrokerSettings
from streamsched.errors import StreamschedError
from streamsched.service.node import NodeState


async def run_cluster(state: NodeState, broker: BrokerSettings) -> None:
    """Run this node's share of the lanes until `state.stopping` is set, then hand them over."""
    raise StreamschedError("cluster mode is not built yet")
