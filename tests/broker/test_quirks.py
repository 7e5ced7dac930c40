"""Brokers that bend the standard or offer less, and loops and certificates that differ."""

import asyncio
import ssl
import subprocess

import pytest

from streamsched.broker import BrokerError, BrokerRefused, connecting, event_loop
from streamsched.broker.packets import PUBACK, PUBCOMP, PUBREC
from tests.broker.inbox import Inbox
from tests.broker.scripted import CONNECT, SUBSCRIBE, UNSUBSCRIBE, Scripted, confirm, publish
from tests.support.brokers import Mosquitto, find_program
from tests.support.waiting import until

RETAINED, AGAIN = 0x03, 0x08
PUBLISH_QOS_1 = 0x32


async def test_qos_2_is_received_only_once_the_message_is_acked():
    async with Scripted(answers={PUBLISH_QOS_1: confirm}) as broker:
        inbox = Inbox(broker.url, acks=False, mqtt_version="3.1.1")
        async with inbox.connect() as connection:
            broker.say(publish(9, b"job", 0x04) + publish(9, b"job", 0x04 | AGAIN))
            await connection.send("fence", b"")
            assert (await inbox.payloads(1), broker.bodies(PUBREC)) == ([b"job"], [])
            connection.ack(inbox.messages[0])
            assert await until(lambda: broker.bodies(PUBREC)) == [b"\0\x09"]
            broker.say(b"\x62\2\0\x09" + b"\x62\2\0\x05")  # the second is of a past connection
            await until(lambda: broker.bodies(PUBCOMP) == [b"\0\x09", b"\0\x05"])


async def test_a_backlog_flagged_as_retained_is_told_from_a_replay():
    async with Scripted(b"\1\0") as broker:
        inbox = Inbox(broker.url, mqtt_version="3.1.1")
        async with inbox.connect(persistent=True) as connection:
            broker.say(publish(1, b"tried", RETAINED | AGAIN) + publish(2, b"queued", RETAINED))
            await connection.subscribe(["t"])  # returns, so that the caller can work
            broker.say(publish(0, b"replay", 0x01) + publish(3, b"live", 0x02 | AGAIN))
            broker.say(publish(4, b"replay", RETAINED | AGAIN))
            await until(lambda: len(broker.bodies(PUBACK)) == 4)
            assert broker.bodies(SUBSCRIBE) == []
            broker.say(b"\xb0\2" + broker.bodies(UNSUBSCRIBE)[0][:2])
            await until(lambda: broker.bodies(SUBSCRIBE))
            broker.say(publish(5, b"replay", RETAINED))
            await inbox.payloads(6)
    assert [m.retained for m in inbox.messages] == [m.payload == b"replay" for m in inbox.messages]


async def test_a_broker_that_is_silent_to_mqtt_5_is_asked_only_once(monkeypatch):
    monkeypatch.setattr(connecting, "_TRY_MQTT_5_S", 0.1)
    answers = {CONNECT: lambda body: b"" if body[6] == 5 else b"\x20\2\0\0"}
    async with Scripted(answers=answers) as broker:
        for _ in range(2):
            async with Inbox(broker.url).connect() as connection:
                assert not connection.terms.v5
        assert [body[6] for body in broker.bodies(CONNECT)] == [5, 4, 4]


async def test_a_broker_without_retain():
    with Mosquitto(extra="retain_available false") as broker:
        async with Inbox(broker.url).connect(will=("gone", b"")) as connection:
            assert not connection.terms.retains
            await connection.send("state", b"on", retain=True)
        with pytest.raises(BrokerError, match="retained messages"):
            async with Inbox(broker.url, mqtt_version="3.1.1").connect(will=("gone", b"")):
                pass


async def test_a_hang_up_at_a_large_packet_names_its_size():
    with Mosquitto(extra="max_packet_size 50000") as broker:
        async with Inbox(broker.url, mqtt_version="3.1.1").connect() as connection:
            with pytest.raises(BrokerError, match="60,009 bytes"):
                await connection.send("t", bytes(60_000))


async def test_a_server_that_only_answers_pings_is_left_and_then_tried_last():
    async with Scripted() as stuck, Scripted(answers={PUBLISH_QOS_1: confirm}) as sound:
        inbox = Inbox([stuck.url, sound.url], mqtt_version="3.1.1", keepalive=1)
        async with inbox.connect(prefix="p") as connection:
            assert "confirmed no message for 1 s" in str(await connection.lost)
        async with inbox.connect(prefix="p") as connection:
            await until(lambda: len(sound.bodies(PUBLISH_QOS_1)) == 3)
            assert (connection.address, connection.lost.done()) == (sound.url, False)
    assert b"p/_probe/_link" in sound.bodies(PUBLISH_QOS_1)[0]
    assert inbox.confirms == []


async def test_a_broker_that_hangs_up_at_a_probe_is_not_probed_again():
    async with Scripted(answers={PUBLISH_QOS_1: lambda _: None}) as strict, Scripted() as other:
        inbox = Inbox([strict.url, other.url], mqtt_version="3.1.1", keepalive=1)
        async with inbox.connect(prefix="p") as connection:
            assert "_probe/_link" in str(await connection.lost)
        strict.heard.clear()
        async with inbox.connect(prefix="p"):
            await until(lambda: len(strict.bodies(0xC0)) == 2)
        assert strict.bodies(PUBLISH_QOS_1) == []


def test_a_loop_that_cannot_watch_sockets_is_refused_in_one_line(mosquitto):
    class ProactorLike(asyncio.SelectorEventLoop):
        add_reader = asyncio.AbstractEventLoop.add_reader

    with (
        asyncio.Runner(loop_factory=ProactorLike) as runner,
        pytest.raises(BrokerRefused, match=r"^a ProactorLike cannot .*client\.run.*$"),
    ):
        runner.run(Inbox(mosquitto.url).round_trip())
    event_loop.run(Inbox(mosquitto.url).round_trip())


async def test_an_authority_made_as_mosquittos_manual_shows(tmp_path, monkeypatch):
    def as_on_python_3_13(make=ssl.create_default_context, **options):
        context = make(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", as_on_python_3_13)
    new_ca = "req -new -x509 -days 9 -extensions v3_ca -nodes -subj /CN=ca -keyout {0}.key -out {0}"
    for words in (
        new_ca.format("ca"),
        new_ca.format("other"),
        "req -new -nodes -subj /CN=localhost -keyout server.key -out server.csr",
        "x509 -req -in server.csr -CA ca -CAkey ca.key -CAcreateserial -out server.crt -days 9",
    ):
        command = [find_program("openssl"), *words.split()]
        subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    with Mosquitto(tmp_path, extra=["certfile server.crt", "keyfile server.key"]) as broker:
        await Inbox(f"mqtts://localhost:{broker.port}", ca_file=tmp_path / "ca").round_trip()
        for host, ca in (("localhost", "other"), ("127.0.0.1", "ca")):
            with pytest.raises(BrokerRefused, match="not trusted"):
                await Inbox(f"mqtts://{host}:{broker.port}", ca_file=tmp_path / ca).round_trip()


async def test_many_subscriptions_at_once_log_nothing(mosquitto, caplog):
    async with Inbox(mosquitto.url).connect() as connection:
        await asyncio.gather(*(connection.subscribe([f"t/{number}"]) for number in range(20)))
    assert caplog.text == ""
