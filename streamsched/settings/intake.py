"""Rules that make a job of each plain message on a topic."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations, product
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, JsonValue, model_validator

from streamsched.devices import effects, feedback
from streamsched.protocol import topics
from streamsched.protocol.limits import SettingsModel
from streamsched.protocol.requests import Cost, Priority
from streamsched.settings import wildcards

OnStale = Literal["mark", "miss"]

_FEEDBACK_TOPICS = ("reply_topic", "online_topic")
_TOPICS = ("forward_to", *_FEEDBACK_TOPICS)
_NEEDS = {
    "coalesce_by": "coalesce",
    "reply_match": "reply_topic",
    "online_match": "online_topic",
    "offline_match": "online_topic",
}


def _field_names(value: object) -> object:
    return [value] if isinstance(value, str) else value


def _check_pattern(pattern: JsonValue) -> JsonValue:
    if pattern in ([], {}):
        raise ValueError("must not be empty")
    return pattern


_Text = Annotated[str, Field(min_length=1, max_length=topics.MAX_TOPIC_LENGTH)]
_Pattern = Annotated[JsonValue, AfterValidator(_check_pattern)]


class IntakeRule(SettingsModel):
    topic: Annotated[str, AfterValidator(topics.check_filter)]
    forward_to: str
    deadline_in: Any = None
    latest_only: bool = False
    coalesce: bool = False
    coalesce_by: Annotated[tuple[_Text, ...], BeforeValidator(_field_names)] = ()
    group: _Text | None = None
    reply_topic: _Text | None = None
    reply_match: _Pattern = None
    online_topic: _Text | None = None
    online_match: _Pattern = None
    offline_match: _Pattern = None
    priority: Priority = 0
    cost: Cost = 1
    retain: bool = False
    qos: Annotated[int, Field(ge=0, le=1)] = 1
    on_stale: OnStale = "miss"

    def target(self, topic: str) -> str:
        """Where a message on a matching topic goes."""
        return wildcards.fill(self.forward_to, self.topic, topic)

    def group_of(self, topic: str) -> str:
        return (self._fill(self.group, topic) or topic)[: topics.MAX_TOPIC_LENGTH]

    def reply_topic_of(self, topic: str) -> str | None:
        return self._fill(self.reply_topic, topic)

    def online_topic_of(self, topic: str) -> str | None:
        return self._fill(self.online_topic, topic)

    def targets(self) -> str:
        """A filter that matches every topic that it could forward to."""
        return wildcards.widen(self.forward_to, self.topic)

    def reply_filter(self) -> str | None:
        return self.reply_topic and wildcards.widen(self.reply_topic, self.topic)

    def online_filter(self) -> str | None:
        return self.online_topic and wildcards.widen(self.online_topic, self.topic)

    def filters(self) -> list[str]:
        """All that it must hear. These may overlap."""
        return [self.topic, *filter(None, (self.reply_filter(), self.online_filter()))]

    def effect_of(self, topic: str, payload: bytes) -> effects.Effect:
        return effects.effect_of(self.target(topic), payload, self.coalesce_by)

    def is_reply(self, payload: bytes, command: bytes) -> bool:
        """Whether a message on the reply topic of a command answers it."""
        return self.reply_match is None or feedback.fits(self.reply_match, payload, command)

    def says_online(self, payload: bytes) -> bool | None:
        """What a message on an online topic says. None if it says neither."""
        if not payload:
            return True  # The retained state was cleared, so nothing would ever end a hold.
        online, offline = self.online_match, self.offline_match
        if online is None and offline is None:
            return feedback.availability(payload)
        if offline is not None and feedback.fits(offline, payload):
            return False
        if online is None or feedback.fits(online, payload):
            return True
        return False if offline is None else None

    def _fill(self, template: str | None, topic: str) -> str | None:
        return template and wildcards.fill(template, self.topic, topic)

    @model_validator(mode="before")
    @classmethod
    def _imply_coalesce(cls, values: Any) -> Any:
        implied = isinstance(values, dict) and values.get("coalesce_by")
        return {"coalesce": True, **values} if implied else values

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if self.topic.startswith("$") or not self.topic.isprintable():
            raise ValueError('topic: must be printable, and must not start with "$"')
        for name in (*_TOPICS, "group"):
            for number in wildcards.PLACEHOLDER.findall(getattr(self, name) or ""):
                if not 1 <= int(number) <= len(wildcards.wildcards_of(self.topic)):
                    raise ValueError(f'{name}: topic has no "+" or "#" for {{{number}}}')
        for name in _FEEDBACK_TOPICS:
            if getattr(self, name) == self.forward_to:
                raise ValueError(f"{name}: is the same as forward_to, so it would hear itself")
        for name, needed in _NEEDS.items():
            if getattr(self, name) not in (None, ()) and not getattr(self, needed):
                raise ValueError(f"{name}: needs {needed}")
        if self.coalesce and self.latest_only:
            raise ValueError("latest_only: cannot go with coalesce; choose one of them")
        return self


def subscriptions(rules: Iterable[IntakeRule]) -> list[str]:
    """The filters to subscribe to. Some brokers send a copy for each match, so none overlap."""
    return wildcards.without_overlap(each for rule in rules for each in rule.filters())


def topic_for(rules: Sequence[IntakeRule], target: str) -> str | None:
    """A topic whose messages a lane with these rules forwards to `target`."""
    for rule in rules:
        if topic := wildcards.unfill(rule.forward_to, rule.topic, target):
            taker = next(each for each in rules if topics.matches(each.topic, topic))
            if taker.target(topic) == target:
                return topic
    return None


def check_intake(prefix: str, lanes: Mapping[str, Sequence[IntakeRule]]) -> None:
    """Refuse rules that could feed each other, share a topic between lanes, or use our topics."""
    named = [
        (f'lanes.{lane}.intake[{number}] ("{rule.topic}")', lane, rule)
        for lane, rules in lanes.items()
        for number, rule in enumerate(rules)
    ]
    for name, _, rule in named:
        _check_topics(prefix, name, rule)
    for (name, _, rule), (other_name, _, other) in product(named, repeat=2):
        whom = "itself" if other is rule else other_name
        if topics.overlap(rule.targets(), other.topic):
            raise ValueError(f'{name} could feed {whom}, as it forwards to "{rule.forward_to}"')
        for heard in rule.filters()[1:]:
            if topics.overlap(heard, other.topic):
                raise ValueError(f'{name} could feed {whom}, as its devices answer on "{heard}"')
    for (name, lane, rule), (other_name, other_lane, other) in combinations(named, 2):
        if lane != other_lane and topics.overlap(rule.topic, other.topic):
            raise ValueError(f"{name} and {other_name} could both match one message")
    for joined in subscriptions(rule for _, _, rule in named):
        if topics.overlap(joined, f"{prefix}/#"):
            raise ValueError(
                f'intake rules that overlap need the subscription "{joined}", '
                f"which would take in streamsched's own topics, under {prefix}/"
            )


def _check_topics(prefix: str, name: str, rule: IntakeRule) -> None:
    for setting in _TOPICS:
        if (template := getattr(rule, setting)) is not None:
            example = wildcards.PLACEHOLDER.sub("x", template)
            try:
                topics.Topics(prefix).check_forward(example, ("#",), spaces=True)
            except ValueError as error:
                raise ValueError(f"{name}: {setting}: {error}") from None
    if any(topics.overlap(each, f"{prefix}/#") for each in rule.filters()):
        raise ValueError(f"{name} would take in streamsched's own topics, under {prefix}/")
