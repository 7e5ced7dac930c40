"""What the service must not forget: an append-only log, and the tables kept in it."""
