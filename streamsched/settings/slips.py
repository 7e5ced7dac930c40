"""Finds settings that load, but probably do not say what was meant."""

import difflib
import re
from collections.abc import Iterable, Iterator
from fnmatch import fnmatchcase
from itertools import combinations, zip_longest
from typing import NamedTuple

from streamsched.core.gates import BareLoad
from streamsched.core.limits import Rates
from streamsched.protocol.times import SECOND_NS, format_duration
from streamsched.settings.broker import endpoints
from streamsched.settings.intake import IntakeRule
from streamsched.settings.lanes import LaneSettings
from streamsched.settings.service import Settings
from streamsched.settings.tables import NAME, all_tables

# Each name is compared with every other, so the work is bounded here.
_MOST_COMPARED = 300
_SIMILAR = 0.75
_FOREIGN_PLACEHOLDER = re.compile(
    r"\$\{?[0-9]+\}?|\\[0-9]|%[sd]\b|\{\{.*?\}\}|<\w+>|\{(?!\d+\})\w*\}?"
)
_TOPIC_TEMPLATES = ("forward_to", "group", "reply_topic", "online_topic")


class Slip(NamedTuple):
    setting: str
    detail: str


def find_slips(settings: Settings) -> Iterator[Slip]:
    yield from _unused_by_service(settings)
    yield from _lanes_made_by_accident(settings)
    yield from _hidden_patterns("templates", settings.templates)
    lanes = {f"lanes.{name}": lane for name, lane in settings.lanes.items()}
    lanes |= {f'templates."{pattern}"': lane for pattern, lane in settings.templates.items()}
    for place, lane in lanes.items():
        yield from _hidden_patterns(f"{place}.groups", lane.groups)
        for find in (
            _unlikely_limits,
            _unused_by_lane,
            _binding_slot,
            _unlikely_spans,
            _unlikely_topics,
        ):
            yield from (Slip(f"{place}.{key}", detail) for key, detail in find(lane))


def _unused_by_service(settings: Settings) -> Iterator[Slip]:
    causes: dict[str, str] = {}
    if settings.broker or settings.cluster:
        cause = "it is for the embedded broker, which does not run beside `broker` or `cluster`"
        causes |= dict.fromkeys(("listen", "allow_anonymous", "embedded_sync"), cause)
    if settings.http == "off":
        causes |= dict.fromkeys(("http_write", "http_payloads"), '`http` is "off"')
    if not settings.cluster:
        keys = (key for key in all_tables()[0].fields if key.startswith("cluster_"))
        causes |= dict.fromkeys(keys, "`cluster` is not set, so this is a single node")
        if not any(each.uses_tls for each in endpoints(settings)):
            causes["tls_insecure"] = "no broker URL starts with mqtts:// or wss://"
    return _without_effect(settings, causes)


def _unused_by_lane(lane: LaneSettings) -> Iterator[Slip]:
    causes = {}
    if not lane.expects_answers:
        causes["max_attempts"] = "no job is retried unless the lane has ack_timeout or pool = true"
    elif lane.max_attempts == 1:
        causes["retry_backoff"] = "max_attempts = 1 allows no retry"
    if lane.clock != "wall":
        causes["slot"] = f"a {lane.clock} lane counts slots, which have no length"
    if not _rates_of(lane).by_calendar:
        causes["timezone"] = (
            'no limit has a calendar window, such as "1000/calendar day"; '
            "a recurring job or a blackout has its own `timezone`"
        )
    if not _rates_of(lane):
        causes["count_from"] = "the lane has no rate"
    if not lane.forward_allow:
        cause = "it is for jobs that give forward_to, and forward_allow lets none through"
        causes["forward_retain"] = f"{cause}; an intake rule has its own `retain`"
        causes["forward_qos0"] = f"{cause}; an intake rule has its own `qos`"
    return _without_effect(lane, causes)


def _without_effect(table: Settings | LaneSettings, causes: dict[str, str]) -> Iterator[Slip]:
    for name, field in type(table).model_fields.items():
        key = field.alias or name
        if key in causes and name in table.model_fields_set and getattr(table, name):
            yield Slip(key, f"has no effect: {causes[key]}")


def _lanes_made_by_accident(settings: Settings) -> Iterator[Slip]:
    """In TOML, a header such as [[lanes.zigbe.intake]] is enough to create a lane."""
    sections = {
        table.path[2]
        for table in all_tables()
        if table.path[:2] == ("lanes", NAME) and table.path[2:]
    }
    lanes = dict(list(settings.lanes.items())[:_MOST_COMPARED])
    implied = [name for name, lane in lanes.items() if set() < lane.model_fields_set <= sections]
    declared = {name.lower(): name for name in lanes if name not in implied}
    for name in implied:
        defaults = f"has only the default settings, since there is no [lanes.{name}] to give others"
        if close := difflib.get_close_matches(name.lower(), declared, 1, _SIMILAR):
            yield Slip(f"lanes.{name}", f"{defaults}; did you mean {declared[close[0]]}?")
        elif pattern := next(
            (each for each in settings.templates if fnmatchcase(name, each)), None
        ):
            yield Slip(f"lanes.{name}", f'{defaults}; a named lane ignores templates."{pattern}"')
    for name, first in ((name, declared[name.lower()]) for name in lanes if name not in implied):
        if name != first:
            yield Slip(f"lanes.{name}", f"is a separate lane from {first}, since case matters")


def _hidden_patterns(table: str, patterns: Iterable[str]) -> Iterator[Slip]:
    for first, later in combinations(list(patterns)[:_MOST_COMPARED], 2):
        if fnmatchcase(later, re.sub(r"[?[]", r"[\g<0>]", first)):
            detail = f'is never used, since "{first}" comes first and matches all that it does'
            yield Slip(f'{table}."{later}"', detail)


def _binding_slot(lane: LaneSettings) -> Iterator[Slip]:
    if cause := lane.unreachable_rate():
        yield Slip("rate", f"{cause}; leave out `machines` and `slot`")


def _unlikely_limits(lane: LaneSettings) -> Iterator[Slip]:
    for pattern in lane.groups:
        if found := re.search(r"(?<=[-_])\.[*+]|^\.\*$|^\^|\$$|(?<![^/])[+#](?![^/])|%$", pattern):
            detail = f'"{found[0]}" is taken as it stands; only "*" is special, and is any text'
            yield Slip(f'groups."{pattern}"', detail)
    for number, rule in enumerate(lane.intake):
        if limit := _rates_of(lane).too_small_for(BareLoad(rule.cost, None, None)):
            yield Slip(f"intake[{number}].cost", f"is above {limit.name}, so no message can go")
        if lane.ack_timeout is not None and not (lane.pool or rule.reply_topic):
            detail = "has no reply_topic, so with ack_timeout each message is sent again and then"
            yield Slip(f"intake[{number}]", f"{detail} fails, unless a worker answers it")
    for number, job in enumerate(lane.recurring):
        if job.cron and not job.timezone and lane.timezone != "UTC":
            detail = f'is read in UTC; for local time, give it timezone = "{lane.timezone}" too'
            yield Slip(f"recurring[{number}].cron", detail)


def _rates_of(lane: LaneSettings) -> Rates:
    return lane.rates(1 if lane.clock == "wall" else None)


def _unlikely_spans(lane: LaneSettings) -> Iterator[Slip]:
    deadlines = {"default_deadline_in": lane.default_deadline_in}
    for number, rule in enumerate(lane.intake):
        deadlines[f"intake[{number}].deadline_in"] = rule.deadline_in
    spans = {**deadlines, "ack_timeout": lane.ack_timeout}
    spans |= {f"retry_backoff[{number}]": span for number, span in enumerate(lane.retry_backoff)}
    for key, span in spans.items() if lane.clock == "wall" else ():
        if type(span) is int and span and not span % 1000:
            length = format_duration(span * SECOND_NS)
            yield Slip(
                key, f'a bare number is seconds, so this is {length}; did you mean "{span}ms"?'
            )
        elif key in deadlines and span and lane.timebase().span(span) < lane.slot_ns:
            slot = format_duration(lane.slot_ns)
            yield Slip(key, f"is shorter than a slot of {slot}, so no job can be on time")


def _unlikely_topics(lane: LaneSettings) -> Iterator[Slip]:
    for number, topic_filter in enumerate(lane.forward_allow):
        if detail := _filter_slip(topic_filter):
            yield Slip(f"forward_allow[{number}]", detail)
    for number, rule in enumerate(lane.intake):
        for key, detail in _rule_slips(rule, lane.intake[:number]):
            yield Slip(f"intake[{number}].{key}", detail)


def _rule_slips(rule: IntakeRule, earlier: Iterable[IntakeRule]) -> Iterator[Slip]:
    if detail := _filter_slip(rule.topic):
        yield Slip("topic", detail)
    if first := next((each for each in earlier if _covers(each.topic, rule.topic)), None):
        yield Slip("topic", f'is never used, since "{first.topic}" comes first and takes it all')
    for key in _TOPIC_TEMPLATES:
        if found := _FOREIGN_PLACEHOLDER.search(getattr(rule, key) or ""):
            fix = 'write {1} for what the first "+" or "#" matched'
            yield Slip(key, f'"{found[0]}" is used as it stands; {fix}')


def _filter_slip(topic_filter: str) -> str | None:
    wildcards = 'in MQTT, "+" stands for one level and "#" for all the rest'
    if found := re.search(r"\*+|(?<![^/])>$|\{\w*\}|<\w+>", topic_filter):
        return f'"{found[0]}" matches only itself; {wildcards}'
    if topic_filter != topic_filter.strip():
        return "starts or ends with a space, which a topic must then have too"
    if topic_filter.endswith("/"):
        return 'matches only a topic that ends in "/"; add "#" for all that is under it'
    return None


def _covers(wide: str, narrow: str) -> bool:
    """Whether every topic that matches `narrow` also matches `wide`."""
    for one, other in zip_longest(wide.split("/"), narrow.split("/")):
        if one == "#":
            return True
        if other in (None, "#") or one not in ("+", other):
            return False
    return True
