"""The codec, against paho's as an independent reading of MQTT 3.1.1 and 5."""

from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st
from paho.mqtt import client as paho
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties as PahoProperties

from streamsched.broker import Incoming, packets
from streamsched.broker.unacked import Unacked
from streamsched.protocol.mqtt import Properties

letters = st.characters(categories=["L", "N", "P", "S"], exclude_characters="+#")
texts, topics = st.text(letters, max_size=70), st.text(letters, min_size=1, max_size=70)
# Around each size at which the length takes another byte.
payloads = st.binary() | st.builds(bytes, st.integers(100, 130) | st.integers(16_360, 16_390))
mids = st.integers(1, 65_535)
properties = st.builds(
    Properties,
    st.none() | st.integers(0, 2**32 - 1),
    st.none() | texts,
    st.none() | topics,
    st.none() | st.binary(),
    st.lists(st.tuples(texts, texts), max_size=3).map(tuple),
)


def written_by_paho(topic, payload, qos, mid, retain, given, **more):
    version = paho.MQTTv311 if given is None else paho.MQTTv5
    client = paho.Client(paho.CallbackAPIVersion.VERSION2, protocol=version)
    theirs, written = PahoProperties(PacketTypes.PUBLISH), []
    names = ["MessageExpiryInterval", "ContentType", "ResponseTopic", "CorrelationData"]
    names.append("UserProperty")
    for name, value in [*zip(names, given or (), strict=False), *more.items()]:
        if value not in (None, ()):
            setattr(theirs, name, list(value) if name == "UserProperty" else value)
    client._sock = True
    client._packet_queue = lambda _, packet, *__: written.append(bytes(packet))
    client._send_publish(mid, topic.encode(), payload, qos, retain, properties=theirs)
    client._sock = None
    return written[0]


def decoded(packet, v5):
    length, at = packets.read_length(packet, 1)
    assert at + length == len(packet)
    return packets.decode_publish(packet[0], packet[at:], v5)


@given(topics, payloads, st.integers(0, 1), mids, st.booleans(), st.none() | properties)
def test_we_write_what_paho_writes(topic, payload, qos, mid, retain, given):
    extra = b"" if given is None else packets.properties_field(given)
    ours = packets.encode_publish(packets.topic_field(topic), qos and mid, payload, retain, extra)
    assert ours == written_by_paho(topic, payload, qos, mid, retain, given)


@given(topics, payloads, st.integers(0, 2), mids, st.booleans(), st.none() | properties, st.data())
def test_we_read_what_paho_writes(topic, payload, qos, mid, retain, given, data):
    unused = {
        "PayloadFormatIndicator": data.draw(st.none() | st.integers(0, 1)),
        "SubscriptionIdentifier": data.draw(st.none() | st.integers(1, 268_435_455)),
    }
    packet = written_by_paho(topic, payload, qos, mid, retain, given, **unused)
    expected = None if given == Properties() else given
    assert decoded(packet, given is not None) == Incoming(
        topic,
        payload,
        retain,
        qos,
        qos and mid,
        expected,
    )


@given(st.integers(0x30, 0x3F), st.binary(), st.booleans())
def test_any_bytes_are_a_message_or_malformed(first_byte, body, v5):
    with suppress(packets.MalformedPacket):
        assert body.endswith(packets.decode_publish(first_byte, body, v5).payload)


@given(properties, st.data())
def test_damaged_properties_are_a_message_or_malformed(given, data):
    field = bytearray(packets.properties_field(given))
    field[data.draw(st.integers(0, len(field) - 1))] = data.draw(st.integers(0, 255))
    with suppress(packets.MalformedPacket):
        assert packets.decode_publish(0x30, b"\0\1t" + bytes(field), True).topic == "t"


@pytest.mark.parametrize(
    ("first_byte", "body"),
    [
        (0x36, b"\0\1t\0\1\0"),  # QoS 3
        (0x32, b"\0\1t\0\0\0"),  # no message id
        (0x30, b"\0\5t"),
        (0x30, b"\0\1t\3\x23\0\1"),  # a topic alias
        (0x30, b"\0\1t\3\x02\0\1"),  # half an expiry
        (0x30, b"\0\1t\xff\xff\xff\xff\1"),
    ],
)
def test_what_the_standard_forbids_is_malformed(first_byte, body):
    with pytest.raises(packets.MalformedPacket):
        packets.decode_publish(first_byte, body, True)


def test_a_puback_may_leave_out_its_reason_or_add_properties():
    bodies = [b"\1\2", b"\1\2\x10", b"\1\2\x87\4\x1f\0\1x"]
    assert [packets.decode_answer(body) for body in bodies] == [(258, 0), (258, 16), (258, 135)]


@given(st.lists(st.tuples(mids, st.integers(1, 2)), unique_by=lambda pair: pair[0]), st.data())
def test_answers_leave_once_in_order_and_never_early(received, data):
    messages = [Incoming("t", b"", False, qos, mid) for mid, qos in received]
    answers = [bytes([0x30 + 0x10 * m.qos, 2]) + m.mid.to_bytes(2) for m in messages]
    unacked, written, finished = Unacked(), b"", set()
    for message in messages:
        unacked.add(message)
    for message in data.draw(st.permutations(messages * 2)):
        written += unacked.finish([message])
        finished.add(message.mid)
        leading = next(
            (at for at, m in enumerate(messages) if m.mid not in finished), len(messages)
        )
        assert written == b"".join(answers[:leading])


def test_a_late_ack_does_not_answer_an_equal_message_under_the_same_id():
    first, second = (Incoming("t", b"on", False, 1, 7) for _ in range(2))
    unacked = Unacked()
    unacked.add(first)
    assert unacked.finish([first])
    unacked.add(second)
    assert (unacked.finish([first]), unacked.finish([second])) == (b"", b"\x40\2\0\7")
