"""Real brokers and other things that tests share."""
