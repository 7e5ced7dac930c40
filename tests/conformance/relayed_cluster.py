"""Three NATS servers whose first reaches its peers, and is reached, only through relays."""

import json

from tests.support.brokers import Proxy
from tests.support.cluster import Cluster


class RelayedCluster(Cluster):
    def __init__(self, folder, lanes):
        super().__init__(folder, lanes)
        first, *others = self.servers
        into_first = Proxy(first.route_port)
        out_of_first = [Proxy(each.route_port) for each in others]
        self._relays = [into_first, *out_of_first]
        # Servers tell each other of their peers. What they tell must lead nowhere.
        self._dead_end = Proxy(first.route_port)
        self._dead_end.cut()
        advertise = f'cluster {{\n  advertise: "127.0.0.1:{self._dead_end.port}"'
        for server in self.servers:
            ports = [into_first.port, *(each.route_port for each in others if each is not server)]
            if server is first:
                ports = [relay.port for relay in out_of_first]
            routes = {"NATS_ROUTES": json.dumps([f"nats://127.0.0.1:{port}" for port in ports])}
            server.configure(
                self.servers, "nats.conf", lambda text: text.replace("cluster {", advertise), routes
            )
        self.majority_url = ",".join(self.broker_url.split(",")[1:])

    def isolate_first(self, how):
        """`how` is "cut", which closes the routes, or "silence", which drops their packets."""
        for relay in self._relays:
            getattr(relay, how)()

    def __exit__(self, *_):
        try:
            super().__exit__()
        finally:
            for relay in (*self._relays, self._dead_end):
                relay.close()
