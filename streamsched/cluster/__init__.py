"""Several nodes sharing the lanes, with leases and journals kept in NATS JetStream."""
