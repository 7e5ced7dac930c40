"""TLS, passwords, WebSockets and access rules, on real brokers."""

import itertools
import shutil
import subprocess
from contextlib import AsyncExitStack

import pytest
import trustme

from streamsched.broker import BrokerError, BrokerRefused
from tests.broker.inbox import Inbox, numbered
from tests.support.brokers import CONFIG, Mosquitto, find_program, free_port
from tests.support.waiting import until

ROLES = ("scheduler", "producer", "worker", "operator")
both_versions = pytest.mark.parametrize("version", ["3.1.1", "5"])


@pytest.fixture
def files(tmp_path):
    """What config/mosquitto-secure.conf names, a client's certificate and a stranger's."""
    ca, other_ca = trustme.CA(), trustme.CA()
    ca.cert_pem.write_to_path(tmp_path / "ca.pem")
    other_ca.cert_pem.write_to_path(tmp_path / "other-ca.pem")
    for name, issuer in (("server", ca), ("client", ca), ("stranger", other_ca)):
        issued = issuer.issue_cert("127.0.0.1")
        issued.cert_chain_pems[0].write_to_path(tmp_path / f"{name}.pem")
        issued.private_key_pem.write_to_path(tmp_path / f"{name}.key")
    (tmp_path / "passwords").write_text("".join(f"{role}:{role}-secret\n" for role in ROLES))
    subprocess.run([find_program("mosquitto_passwd"), "-U", tmp_path / "passwords"], check=True)
    shutil.copy(CONFIG / "mosquitto.acl", tmp_path)
    return tmp_path


@pytest.fixture
def secured(files):
    with Mosquitto(files, config="mosquitto-secure.conf") as broker:
        yield broker


def signed_in(broker, role="scheduler", host="127.0.0.1", **settings):
    defaults = {"username": role, "password": f"{role}-secret", "ca_file": broker.folder / "ca.pem"}
    return Inbox(f"mqtts://{host}:{broker.port}", **defaults | settings)


async def works(inbox):
    await inbox.round_trip(bytes(range(256)) * 1000, topic="streamsched/_probe/test")


@both_versions
async def test_tls_with_a_password(secured, version):
    await works(signed_in(secured, mqtt_version=version))


async def test_a_password_from_a_file_or_the_url(secured, files):
    (files / "secret").write_bytes(b"\xef\xbb\xbfscheduler-secret\r\n")
    await works(signed_in(secured, password=None, password_file=files / "secret"))
    url = f"mqtts://scheduler:scheduler%2Dsecret@127.0.0.1:{secured.port}"
    await works(Inbox(url, ca_file=files / "ca.pem"))


@both_versions
@pytest.mark.parametrize("wrong", [{"password": "hunter2"}, {"username": None, "password": None}])
async def test_wrong_credentials(secured, version, wrong):
    with pytest.raises(BrokerRefused, match="refused the credentials") as caught:
        await works(signed_in(secured, mqtt_version=version, **wrong))
    assert "hunter2" not in str(caught.value)


async def test_the_brokers_certificate_is_verified_by_default(secured, files):
    for doubt in ({"ca_file": None}, {"ca_file": files / "other-ca.pem"}, {"host": "localhost"}):
        with pytest.raises(BrokerRefused, match="certificate is not trusted"):
            await works(signed_in(secured, **doubt))
        await works(signed_in(secured, tls_insecure=True, **doubt))


async def test_client_certificates(files):
    extra = [f"cafile {files / 'ca.pem'}", "require_certificate true"]
    with Mosquitto(files, extra, config="mosquitto-secure.conf") as broker:
        await works(
            signed_in(broker, cert_file=files / "client.pem", key_file=files / "client.key")
        )
        for bad in ({}, {"cert_file": files / "stranger.pem", "key_file": files / "stranger.key"}):
            with pytest.raises(BrokerRefused, match="refused the client certificate"):
                await works(signed_in(broker, **bad))


async def test_unusable_files_are_named(secured, files):
    for name, settings in {
        "ca_file": {"ca_file": files / "absent"},
        "cert_file": {"cert_file": files / "client.pem", "key_file": files / "stranger.key"},
        "password_file": {"password": None, "password_file": files / "absent"},
    }.items():
        with pytest.raises(BrokerRefused, match=name):
            await works(signed_in(secured, **settings))


async def test_the_wrong_scheme_for_a_port_is_an_error(secured, mosquitto):
    ports = {"mqtt": secured.port, "mqtts": mosquitto.port, "ws": mosquitto.port}
    for scheme, port in ports.items():
        with pytest.raises(BrokerError, match=f"cannot connect to {scheme}://.*scheme"):
            await Inbox(f"{scheme}://127.0.0.1:{port}").round_trip()


@both_versions
@pytest.mark.parametrize("scheme", ["ws", "wss"])
@pytest.mark.slow
async def test_websockets(files, scheme, version):
    port = free_port()
    extra = [f"listener {port} 127.0.0.1", "protocol websockets", "socket_domain ipv4"]
    trust = {}
    if scheme == "wss":
        extra += [f"certfile {files / 'server.pem'}", f"keyfile {files / 'server.key'}"]
        trust = {"ca_file": files / "ca.pem"}
    with Mosquitto(extra=extra):
        inbox = Inbox(f"{scheme}://127.0.0.1:{port}/mqtt", mqtt_version=version, **trust)
        await works(inbox)
        inbox.messages.clear()
        async with inbox.connect() as connection:
            await connection.subscribe(["t"])
            for payload in numbered(0, 500):
                connection.publish("t", payload)
            assert await inbox.payloads(500) == numbered(0, 500)


async def test_a_refused_subscription_is_named(nats):
    async with Inbox(nats.url).connect() as connection:
        with pytest.raises(BrokerRefused, match="subscription to 'lane/65'"):
            await connection.subscribe([f"lane/{number}" for number in range(66)])


@both_versions
async def test_a_subscription_granted_at_a_lower_qos_is_refused(version):
    with Mosquitto(extra=["max_qos 0"]) as broker:
        async with Inbox(broker.url, mqtt_version=version).connect() as connection:
            await connection.subscribe(["jobs"], qos=0)
            with pytest.raises(BrokerRefused, match=r"'jobs' \(it grants only QoS 0"):
                await connection.subscribe(["jobs"])


async def test_a_refused_publish_is_reported(secured):
    inbox = signed_in(secured, "producer")
    async with inbox.connect() as connection:
        connection.publish("streamsched/a/dispatch", b"", "denied")
        connection.publish("streamsched/a/jobs", b"", "nobody listens")
        with pytest.raises(BrokerRefused, match=r"'streamsched/a/control' \(Not authorized"):
            await connection.send("streamsched/a/control", b"")
    assert inbox.confirms == [("denied", "Not authorized"), ("nobody listens", None)]


async def test_each_role_reads_and_writes_only_its_own_topics(secured):
    rules = {  # topic: its writer, and its readers besides the operator
        "a/jobs": ("producer", {"scheduler"}),
        "a/acks": ("worker", {"scheduler"}),
        "a/control": ("operator", {"scheduler"}),
        "a/receipts": ("scheduler", {"producer", "worker"}),
        "a/dispatch": ("scheduler", {"worker"}),
        "a/dispatch/3": ("scheduler", {"worker"}),
        "a/alarms": ("scheduler", {"producer"}),
        "a/status": ("scheduler", {"scheduler", "producer"}),
        "_probe/n": ("scheduler", {"scheduler"}),
        "_nodes/n": ("scheduler", set(ROLES)),
    }
    inboxes = {role: signed_in(secured, role) for role in ROLES}
    async with AsyncExitStack() as stack:
        connections = {}
        for role, inbox in inboxes.items():
            connections[role] = await stack.enter_async_context(inbox.connect())
            await connections[role].subscribe(["#"])
        for (topic, (writer, _)), role in itertools.product(rules.items(), ROLES):
            sending = connections[role].send(f"streamsched/{topic}", topic.encode())
            if role == writer:
                await sending
            else:
                with pytest.raises(BrokerRefused):
                    await sending
        await until(
            lambda: all(i.messages and "_nodes" in i.messages[-1].topic for i in inboxes.values())
        )
    for role, inbox in inboxes.items():
        readable = [topic for topic, (_, readers) in rules.items() if role in readers]
        expected = list(rules) if role == "operator" else readable
        assert [message.payload.decode() for message in inbox.messages] == expected
