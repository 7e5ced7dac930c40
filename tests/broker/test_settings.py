import pytest
from pydantic import ValidationError

from streamsched.errors import StreamschedError
from streamsched.settings.addresses import is_loopback, split_address
from streamsched.settings.broker import BrokerSettings


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("", ()),
        ("host:1884", ("mqtt://host:1884",)),
        ("MQTT://Host/", ("mqtt://host:1883",)),
        ("mqtts://a, ws://b:9001/mqtt", ("mqtts://a:8883", "ws://b:9001/mqtt")),
        (["wss://a", "[::1]:1883"], ("wss://a:443", "mqtt://[::1]:1883")),
    ],
)
def test_broker_addresses(given, expected):
    assert BrokerSettings(broker=given).broker == expected


def test_every_setting_can_come_as_text():
    settings = BrokerSettings(keepalive="7", tls_insecure="true", allow_anonymous="0")
    assert (settings.keepalive, settings.tls_insecure, settings.allow_anonymous) == (7, True, False)
    assert BrokerSettings(mqtt_version=5).mqtt_version == "5"


def test_credentials_leave_the_url():
    settings = BrokerSettings(broker="mqtt://ada:hunter%402@a,mqtt://b")
    assert (settings.username, settings.password.get_secret_value()) == ("ada", "hunter@2")
    assert "hunter" not in repr(settings) + settings.model_dump_json()


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"broker": "http://ada:hunter2@a"}, "a broker is"),
        ({"broker": "mqtt://ada:hunter2@a:99999"}, "a broker is"),
        ({"broker": "mqtt://ada:hunter,2@a"}, "a broker is"),
        ({"broker": "ws://ada:12/hunter@a"}, "a broker is"),
        ({"broker": "mqtt://a..b"}, "a broker is"),
        ({"broker": "mqtt://a:hunter2@a,mqtt://b:hunter3@b"}, "different credentials"),
        ({"broker": 5}, "broker"),
        ({"listen": "1883"}, "HOST:PORT"),
        ({"listen": "ada:hunter2@a:1883"}, "HOST:PORT"),
        ({"password": "hunter2"}, "needs a username"),
        ({"username": "a", "password": "hunter2", "password_file": "f"}, "not both"),
        ({"broker": "mqtt://a", "ca_file": "f"}, "mqtts://"),
        ({"broker": "mqtts://a", "key_file": "f"}, "needs cert_file"),
        ({"keepalive": 0}, "keepalive"),
        ({"pasword": "hunter2"}, "pasword"),
    ],
)
def test_a_mistake_is_explained_without_the_secret(settings, cause):
    with pytest.raises(ValidationError, match=cause) as caught:
        BrokerSettings(**settings)
    assert "hunter" not in str(caught.value)


def test_split_address():
    assert split_address("localhost:0") == ("localhost", 0)
    assert split_address("[::1]:8080") == ("::1", 8080)
    for bad in ("", "host", ":80", "host:", "host:65536", "host:-1", "::1:80", "a b:80"):
        with pytest.raises(StreamschedError, match="HOST:PORT"):
            split_address(bad)


def test_is_loopback():
    assert all(map(is_loopback, ["127.0.0.1", "127.9.9.9", "::1", "localhost"]))
    assert not any(map(is_loopback, ["0.0.0.0", "::", "", "192.0.2.1", "127.0.0.1.example.org"]))
