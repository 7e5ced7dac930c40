"""What the messages of devices mean: commands, replies and availability. No I/O."""
