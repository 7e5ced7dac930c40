"""Connections to real brokers. These also guard the reach into aiomqtt and paho."""

import asyncio
import itertools
import socket
import time

import pytest

from streamsched.broker import BrokerError, BrokerRefused, backoff, connect
from streamsched.protocol.mqtt import Properties
from streamsched.settings.broker import BrokerSettings
from tests.broker.inbox import Inbox, numbered
from tests.support.brokers import Mosquitto, Proxy, free_port
from tests.support.waiting import until


@pytest.fixture(params=[("nats", "auto"), ("mosquitto", "3.1.1"), ("mosquitto", "5")], ids=str)
def setup(request):
    name, version = request.param
    broker = request.getfixturevalue(name)
    return broker, lambda url=broker.url, **options: Inbox(url, mqtt_version=version, **options)


async def test_messages_keep_their_order_and_every_publish_is_confirmed(setup):
    inbox = setup[1]()
    async with inbox.connect() as connection:
        await connection.subscribe(["a/+"])
        for payload in numbered(0, 300):
            connection.publish("a/é", payload, payload)
        assert connection.room == 700
        assert await inbox.payloads(300) == numbered(0, 300)
        await until(lambda: connection.room == 1000)
    assert inbox.confirms == [(payload, None) for payload in numbered(0, 300)]
    assert {(m.topic, m.qos, m.retained) for m in inbox.messages} == {("a/é", 1, False)}


@pytest.mark.parametrize("size", [0, 5_000_000])
async def test_empty_and_large_payloads(setup, size):
    await setup[1]().round_trip(bytes(range(250)) * (size // 250))


async def test_a_retained_message_is_marked_only_when_replayed(setup):
    inbox = setup[1]()
    async with inbox.connect() as connection:
        await connection.send("state", b"old", retain=True)
        await connection.subscribe(["state"])
        await inbox.payloads(1)
        await connection.send("state", b"new", retain=True)
        await inbox.payloads(2)
    assert [(m.payload, m.retained) for m in inbox.messages] == [(b"old", True), (b"new", False)]
    assert inbox.confirms == []


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize("version", ["3.1.1", "5"])
async def test_what_was_not_acked_comes_again_in_order(mosquitto, version, restart):
    inbox = Inbox(mosquitto.url, acks=False, mqtt_version=version)
    async with inbox.connect(persistent=True) as connection:
        await connection.subscribe(["jobs"])
        for payload in numbered(0, 20):
            await connection.send("jobs", payload)
        await inbox.payloads(20)
        for message in inbox.messages[:5]:
            connection.ack(message)
        await connection.send("elsewhere", b"the acks are in by now")
    async with Inbox(mosquitto.url).connect() as producer:
        for payload in numbered(20, 30):
            await producer.send("jobs", payload)
    if restart:
        mosquitto.restart()
    inbox.messages.clear()
    async with inbox.connect(persistent=True) as connection:
        await connection.subscribe(["jobs"])
        assert await inbox.payloads(25) == numbered(5, 30)


@pytest.mark.slow
async def test_nats_server_repeats_a_held_message_and_it_is_delivered_once(nats):
    holder, dropper = Inbox(nats.url, acks=False), Inbox(nats.url, acks=False)
    async with holder.connect(persistent=True) as holding:
        await holding.subscribe(["held"])
        await holding.send("held", b"once")
        async with dropper.connect(persistent=True) as dropping:
            await dropping.subscribe(["dropped"])
            await dropping.send("dropped", b"twice")
            await dropper.payloads(1)
        async with dropper.connect(persistent=True):
            assert await dropper.payloads(2) == [b"twice", b"twice"]  # so ack_wait has passed
        await holding.send("held", b"next")
        assert await holder.payloads(2) == [b"once", b"next"]


async def test_flush_writes_without_a_turn_of_the_loop(mosquitto):
    listener = socket.create_connection(("127.0.0.1", mosquitto.port), timeout=30)
    with listener, listener.makefile("rb") as heard:
        listener.sendall(b"\x10\x0d\0\4MQTT\4\2\0\0\0\1x" + b"\x82\6\0\1\0\1t\0")
        heard.read(9)  # CONNACK and SUBACK
        async with Inbox(mosquitto.url).connect() as connection:
            assert connection._session._tcp.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)
            connection.publish("t", b"now")
            connection.flush()
            assert heard.read(8) == b"\x30\6\0\1tnow"


async def test_a_burst_of_messages_leaves_turns_for_other_work(mosquitto):
    order = []

    def slow(connection, incoming):
        time.sleep(0.001)
        order.append("message")
        asyncio.get_running_loop().call_soon(order.append, "other")

    settings = BrokerSettings(broker=mosquitto.url)
    async with connect(settings, client_id="slow", on_message=slow) as connection:
        await connection.subscribe(["t"])
        for payload in numbered(0, 50):
            connection.publish("t", payload)
        await until(lambda: len(order) == 100)
    assert order == ["message", "other"] * 50


async def test_send_waits_for_room_under_the_brokers_receive_maximum():
    with Mosquitto(extra=["max_inflight_messages 3"]) as broker:
        inbox = Inbox(broker.url)
        async with inbox.connect() as connection:
            await connection.subscribe(["t"])
            assert connection.room == 3
            await asyncio.gather(*(connection.send("t", payload) for payload in numbered(0, 20)))
            assert await inbox.payloads(20) == numbered(0, 20)


async def test_message_ids_wrap_around(mosquitto):
    inbox = Inbox(mosquitto.url)
    async with inbox.connect() as connection:
        while connection._next_mid() < 65_530:
            pass
        for number in range(10):
            connection.publish("t", b"", number)
        await connection.subscribe(["t"])
        await until(lambda: len(inbox.confirms) == 10)
    assert inbox.confirms == [(number, None) for number in range(10)]


@pytest.mark.parametrize(
    "topic", ["", "a/#", "a/+/b", "a\0b", "a\nb", "\ud800", "x" * 70_000], ids=len
)
async def test_an_impossible_topic_is_refused_and_the_connection_lives(mosquitto, topic):
    async with Inbox(mosquitto.url).connect() as connection:
        with pytest.raises(BrokerRefused, match="Topic name invalid"):
            await connection.send(topic, b"")
        await connection.send("fine", b"")


async def test_a_packet_over_the_brokers_limit_is_refused_and_the_connection_lives():
    with Mosquitto(extra=["max_packet_size 1000"]) as broker:
        inbox = Inbox(broker.url)
        async with inbox.connect() as connection:
            connection.publish("t", bytes(1000), "big")
            await connection.send("t", bytes(900))
        assert inbox.confirms == [("big", "Packet too large")]


async def test_the_will_is_sent_only_when_the_block_fails(setup):
    watcher, leaver = setup[1](), setup[1]()
    async with watcher.connect() as connection:
        await connection.subscribe(["gone"])
        async with leaver.connect(will=("gone", b"left")):
            pass
        with pytest.raises(KeyError):
            async with leaver.connect(will=("gone", b"failed")):
                raise KeyError
        assert await watcher.payloads(1) == [b"failed"]


async def test_a_killed_broker_ends_the_connection_quietly(broker):
    inbox = Inbox(broker.url)
    async with inbox.connect() as connection:
        await connection.subscribe(["t"])
        await connection.send("t", b"x")
        await inbox.payloads(1)
        broker.kill()
        with pytest.raises(BrokerError, match="closed the connection"):
            await connection.send("t", b"y")
        assert broker.url in str(await connection.lost)
        connection.publish("t", b"z", "never confirmed")
        connection.ack(inbox.messages[0])
        connection.flush()
        with pytest.raises(BrokerError):
            await connection.subscribe(["u"])
    assert inbox.confirms == []


@pytest.mark.slow
async def test_an_idle_connection_lives_and_a_silent_one_ends(broker):
    with Proxy(broker.port) as proxy:
        async with Inbox(proxy.url, keepalive=2).connect() as connection:
            with pytest.raises(TimeoutError):
                await asyncio.wait_for(connection.lost, 3.5)
            proxy.silence()
            with pytest.raises(BrokerError, match="silent"):
                await connection.subscribe(["t"])
            assert "silent for 2 s" in str(await connection.lost)


async def test_leaving_a_silent_connection_does_not_hang(mosquitto):
    with Proxy(mosquitto.port) as proxy:
        async with asyncio.timeout(30), Inbox(proxy.url, keepalive=600).connect() as connection:
            proxy.silence()
            connection.publish("t", bytes(15_000_000))
        assert "closed by this client" in str(connection.lost.result())


@pytest.mark.parametrize("scheme", ["mqtt", "mqtts", "ws"])
async def test_connecting_can_be_cancelled_at_any_point(scheme):
    async def stay_connected(inbox):
        async with inbox.connect():
            await asyncio.Event().wait()

    with socket.create_server(("127.0.0.1", 0)) as mute:
        inbox = Inbox(f"{scheme}://127.0.0.1:{mute.getsockname()[1]}")
        for delay_s in (0, 0.0002, 0.0005, 0.001, 0.002, 0.005, 0.2):
            task = asyncio.create_task(stay_connected(inbox))
            await asyncio.sleep(delay_s)
            task.cancel()
            with pytest.raises(asyncio.CancelledError):
                await task


async def test_a_callbacks_exception_ends_the_connection_and_is_raised(mosquitto):
    settings = BrokerSettings(broker=mosquitto.url)
    with pytest.raises(ZeroDivisionError):
        async with connect(settings, client_id="c", on_message=lambda *_: 1 / 0) as connection:
            await connection.subscribe(["t"])
            connection.publish("t", b"")
            await connection.lost


async def test_addresses_are_tried_in_turn(broker):
    down = f"127.0.0.1:{free_port()}"
    async with Inbox([down, broker.url]).connect() as connection:
        assert connection.address == broker.url
    with pytest.raises(BrokerError, match=f"{down}: nothing is listening") as caught:
        await Inbox(down).round_trip()
    assert not isinstance(caught.value, BrokerRefused)


async def test_insisting_on_a_version_that_the_broker_lacks(nats):
    with pytest.raises(BrokerRefused, match="mqtt_version"):
        await Inbox(nats.url, mqtt_version="5").round_trip()


async def test_a_server_that_is_not_a_broker():
    async def answer(reader, writer):
        await reader.read(1)
        writer.write(b"HTTP/1.1 400 Bad Request\r\n\r\n" * 5)
        writer.close()

    async with await asyncio.start_server(answer, "127.0.0.1", 0) as server:
        with pytest.raises(BrokerError, match="not MQTT"):
            await Inbox(f"127.0.0.1:{server.sockets[0].getsockname()[1]}").round_trip()


def test_backoff_doubles_to_two_seconds():
    ceilings = [0.1, 0.2, 0.4, 0.8, 1.6, 2, 2]
    for delay, ceiling in zip(itertools.islice(backoff(), 7), ceilings, strict=True):
        assert 0.75 * ceiling <= delay <= ceiling


@pytest.mark.parametrize("qos", [0, 1])
@pytest.mark.parametrize("version", ["3.1.1", "5"])
async def test_properties_pass_on_mqtt_5_and_are_left_out_before(mosquitto, version, qos):
    sent = Properties(600, "text/é", "reply/to", b"\0\xff", (("a", "1"), ("a", "")))
    inbox = Inbox(mosquitto.url, mqtt_version=version)
    async with inbox.connect() as connection:
        await connection.subscribe(["t"])
        connection.publish("t", b"with", 1, qos=qos, properties=sent)
        connection.publish("t", b"without", 2, qos=qos)
        assert await inbox.payloads(2) == [b"with", b"without"]
        await until(lambda: inbox.confirms == [(1, None), (2, None)])
    first, second = inbox.messages
    assert (first.qos, second.properties) == (qos, None)
    if version == "5":
        assert 0 < first.properties.expiry_s <= 600
        assert first.properties._replace(expiry_s=600) == sent
    else:
        assert first.properties is None


@pytest.mark.parametrize("qos", [0, 1])
async def test_impossible_properties_are_refused_and_the_connection_lives(mosquitto, qos):
    bad = [Properties(-1), Properties(response_topic="a/#"), Properties(user=(("a", "\0"),))]
    inbox = Inbox(mosquitto.url)
    async with inbox.connect() as connection:
        for properties in bad:
            connection.publish("t", b"", properties, qos=qos, properties=properties)
        await connection.send("t", b"")
    assert inbox.confirms == [(properties, "Properties invalid") for properties in bad]


async def test_qos_0_is_confirmed_when_the_socket_has_taken_it(mosquitto):
    with Proxy(mosquitto.port) as proxy:
        inbox = Inbox(proxy.url, keepalive=600)
        async with inbox.connect() as connection:
            proxy.silence()
            connection.publish("t", b"", "small", qos=0)
            for number in range(4):
                connection.publish("t", bytes(15_000_000), number, qos=0)
            assert (inbox.confirms, connection.room) == ([], 1000)
            connection.flush()
            assert inbox.confirms[0] == ("small", None)
            assert len(inbox.confirms) < 5
            assert 0 < connection.unsent_bytes < 60_000_100
            proxy.restore()
            await until(lambda: len(inbox.confirms) == 5)
            assert connection.unsent_bytes == 0
