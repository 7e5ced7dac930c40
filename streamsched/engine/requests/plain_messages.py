"""What intake rules hear: a hub's commands, and the devices' replies and availability."""

import base64
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from pydantic_core import to_json

from streamsched.engine.parts import Parts
from streamsched.engine.requests.admission import accept
from streamsched.engine.state.job import JobWindow, LiveJob, Options, Stage
from streamsched.engine.state.messages import Arrival
from streamsched.engine.state.steps import JOBS_A_STEP, Fields, ResultSteps, Steps
from streamsched.protocol.mqtt import Properties
from streamsched.protocol.parsing import Refusal, forwarded_bytes
from streamsched.protocol.requests import Encoding
from streamsched.protocol.times import SECOND_NS
from streamsched.protocol.topics import MAX_TOPIC_LENGTH, matches
from streamsched.settings.intake import IntakeRule

_COMMANDS_TRIED = 256
_NEWEST_LOOKED_AT = 64


class PlainMessage(NamedTuple):
    rule: IntakeRule
    topic: str
    body: bytes
    properties: Properties | None
    refusal: Refusal | None  # why it cannot be read, if that is already known


class Feedback(NamedTuple):
    topic: str
    body: bytes
    retained: bool


def take_plain(parts: Parts, message: PlainMessage, arrival: Arrival) -> Fields:
    """A plain message gets no receipt, so its refusal is an alarm."""
    job, coalescing = _job_of(parts, message, arrival), parts.coalescing
    try:
        if message.refusal:
            raise message.refusal
        parts.reader.require_forwardable(job.options)
        if not parts.lane.settings.coalesces:
            return accept(parts, job, arrival, message.rule.on_stale)
        if (effect := message.rule.effect_of(message.topic, message.body)).is_action:
            coalescing.keep_all()
        may_coalesce = message.rule.coalesce and not effect.is_action
        outdated = coalescing.outdated_by(job, effect) if may_coalesce else []
        result = accept(parts, job, arrival, message.rule.on_stale, outdated)
        if may_coalesce:
            coalescing.add(job, effect)
        return result
    except Refusal as refusal:
        parts.lifecycle.fail_arrival(job, refusal)
        if message.refusal:
            parts.endings.kept.discard(job.id)  # It has no payload to run again.
        return refusal.result()


def take_feedback(parts: Parts, message: Feedback, _: Arrival) -> ResultSteps:
    """One message may be both a reply and a word on availability."""
    if not message.retained and (job := _answered_by(parts, message)):
        parts.lifecycle.complete(job, None, None)
    for rule in parts.lane.settings.intake:
        if (heard := rule.online_filter()) and matches(heard, message.topic):
            if (online := rule.says_online(message.body)) is not None:
                yield from _note_availability(parts, message.topic, online=online)
            break
    return {"status": "ok"}


def _job_of(parts: Parts, message: PlainMessage, arrival: Arrival) -> LiveJob:
    lane, rule, properties = parts.lane, message.rule, message.properties
    span = full_span = lane.timebase.span(lane.settings.deadline_of(rule))
    if properties and properties.expiry_s is not None:
        # With an earlier deadline, the message would overtake those that came before it.
        if lane.timebase.wall and not rule.coalesce:
            span = min(span, properties.expiry_s * SECOND_NS)
        properties = properties._replace(expiry_s=None)
    payload, encoding = ("null", None) if message.refusal else _as_payload(message.body)
    topic = message.topic[:MAX_TOPIC_LENGTH]
    options = Options(
        key=topic if rule.latest_only else None,
        forward_to=rule.target(message.topic)[: MAX_TOPIC_LENGTH + 1],
        encoding=encoding,
        group=rule.group_of(topic),
        cost=rule.cost,
        retain=rule.retain,
        qos=rule.qos,
        plain=True,
        properties=properties,
        topic=topic,
        reply_topic=rule.reply_topic_of(topic),
        online_topic=rule.online_topic_of(topic),
    )
    job = parts.jobs.new_job(lane.engine.new_id(), rule.priority, payload, options)
    deadline = parts.reader.origin(arrival) + span
    if rule.coalesce:
        deadline = max(deadline, _deadline_ahead(parts, rule, span))
    job.set_window(JobWindow(None, deadline, True), lane.timebase, parts.backlog.now)
    job.span = full_span
    return job


def _deadline_ahead(parts: Parts, rule: IntakeRule, span: int) -> int:
    """The deadline of the newest message that one for this rule must not overtake.

    It can be later than an arrival's own, after a step of the clock or a change of the settings.
    """
    for job in islice(reversed(parts.jobs.live.values()), _NEWEST_LOOKED_AT):
        if (topic := job.options.topic) and (job.span == span or matches(rule.topic, topic)):
            return job.deadline_at
    return 0


def _as_payload(body: bytes) -> tuple[str, Encoding]:
    try:
        return to_json(body.decode()).decode(), "text"
    except UnicodeDecodeError:
        return f'"{base64.b64encode(body).decode()}"', "base64"


def _answered_by(parts: Parts, reply: Feedback) -> LiveJob | None:
    """The first command to have gone that this answers. One that awaits its retry comes last."""
    sent = list(islice(parts.jobs.sent_by_reply_topic.each(reply.topic), _COMMANDS_TRIED))
    for job in _awaiting_reply(sent):
        rule = parts.lane.settings.rule_for(job.options.topic or "")
        command = forwarded_bytes(job.payload, job.options.encoding)
        if rule is None or rule.is_reply(reply.body, command):
            return job
    return None


def _awaiting_reply(jobs: list[LiveJob]) -> Iterator[LiveJob]:
    away = Stage.UNCONFIRMED, Stage.AWAITING_ACK
    yield from (job for job in jobs if job.stage in away)
    # An excused attempt may never have left, so a reply must not end its job.
    yield from (j for j in jobs if j.stage not in away and j.progress.attempt > j.progress.excused)


def _note_availability(parts: Parts, topic: str, *, online: bool) -> Steps:
    offline = parts.backlog.offline
    if not offline.note(topic, online=online):
        return
    parts.lane.warn("device.online" if online else "device.offline", topic=topic)
    if not online:
        yield from parts.driver.take_back("held")
    for number, group in enumerate(parts.jobs.by_group.names(), 1):
        if offline.topic_of(group) == topic:
            parts.backlog.schedule.look_at_group(group)
        if not number % JOBS_A_STEP:
            yield
