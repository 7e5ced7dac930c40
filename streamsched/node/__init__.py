"""The loop that joins an engine to its journal and broker, and a node's state."""
