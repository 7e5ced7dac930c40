"""What travels over MQTT: topics, messages, and times as people write them."""
