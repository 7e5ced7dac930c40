"""Passes nats-server's warnings and errors on to the service's log."""

import re
import time
from collections.abc import Callable

from streamsched import log
from streamsched.text import shorten

_LINES_A_PERIOD = 20
_PERIOD_S = 60
_LINE_CHARACTERS = 400
_COMPLAINT = re.compile(r"\[\d+\] \[(?:WRN|ERR|FTL)\] (.*)")
_OF_OUR_CONFIG = ("Plaintext passwords detected", "Maximum payloads over")
_MQTT_5 = "unacceptable protocol version of 5"
USE_MOSQUITTO = "use Mosquitto, or the broker that you already have, with --broker mqtt://HOST"
_HINTS = {
    "character not supported for MQTT topics": (
        f"a topic cannot hold a space on the embedded broker; {USE_MOSQUITTO}"
    ),
    "maximum payload exceeded": "the message is far larger than max_message_bytes",
    "authentication error": "a client must give the service's username and password, or none",
}


class ServerLog:
    """Limits the number and length of lines, since any client can cause them and affect them."""

    def __init__(self, now_s: Callable[[], float] = time.monotonic) -> None:
        self._now_s = now_s
        self._period_ends_s = now_s() + _PERIOD_S
        self._lines = 0
        self._told_of_mqtt_5 = False

    def relay(self, line: str) -> None:
        if not (found := _COMPLAINT.fullmatch(line)) or found[1].startswith(_OF_OUR_CONFIG):
            return
        if line.endswith(_MQTT_5):  # most clients then try 3.1.1, as ours do
            if not self._told_of_mqtt_5:
                advice = f"clients must use MQTT 3.1.1; for Home Assistant, {USE_MOSQUITTO}"
                log.info("broker.embedded_refused_mqtt5", hint=advice)
            self._told_of_mqtt_5 = True
            return
        if (now_s := self._now_s()) >= self._period_ends_s:
            self._period_ends_s, self._lines = now_s + _PERIOD_S, 0
        self._lines += 1
        if self._lines <= _LINES_A_PERIOD:
            hint = next(({"hint": hint} for words, hint in _HINTS.items() if words in line), {})
            log.warning("broker.embedded_says", text=shorten(found[1], _LINE_CHARACTERS), **hint)
        elif self._lines == _LINES_A_PERIOD + 1:
            log.warning("broker.embedded_muted", seconds=round(self._period_ends_s - now_s))
