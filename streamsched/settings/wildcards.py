"""Topic filters, and templates in which {1} stands for what a filter's first wildcard matched."""

import re
from collections.abc import Iterable

from streamsched.protocol import topics

PLACEHOLDER = re.compile(r"\{([0-9]{1,3})\}")
_WILDCARDS = ("+", "#")


def wildcards_of(topic_filter: str) -> list[str]:
    return [level for level in topic_filter.split("/") if level in _WILDCARDS]


def fill(template: str, topic_filter: str, topic: str) -> str:
    """Fill a template from a topic that matches the filter."""
    levels = topic.split("/")
    matched = [
        levels[place] if level == "+" else "/".join(levels[place:])
        for place, level in enumerate(topic_filter.split("/"))
        if level in _WILDCARDS
    ]
    return PLACEHOLDER.sub(lambda found: matched[int(found[1]) - 1], template)


def unfill(template: str, topic_filter: str, filled: str) -> str | None:
    """A topic that matches the filter, and from which `fill` makes `filled`."""
    wildcards, pattern, seen = wildcards_of(topic_filter), "", set()
    for place, piece in enumerate(PLACEHOLDER.split(template)):
        if place % 2 == 0:
            pattern += re.escape(piece)
        elif (index := int(piece) - 1) in seen:
            pattern += f"(?P=w{index})"
        else:
            seen.add(index)
            pattern += f"(?P<w{index}>{'[^/]*' if wildcards[index] == '+' else '.+'})"
    if not (found := re.fullmatch(pattern, filled)):
        return None
    # Any level will do for a wildcard that the template does not use.
    matched = (found.groupdict().get(f"w{index}", "_") for index in range(len(wildcards)))
    levels = topic_filter.split("/")
    return "/".join(next(matched) if level in _WILDCARDS else level for level in levels)


def widen(template: str, topic_filter: str) -> str:
    """A filter that matches all that `fill` can make of the template."""
    wildcards, levels = wildcards_of(topic_filter), []
    for level in template.split("/"):
        used = {wildcards[int(number) - 1] for number in PLACEHOLDER.findall(level)}
        levels.append("#" if "#" in used else "+" if used else level)
        if "#" in used:
            break
    return "/".join(levels)


def without_overlap(filters: Iterable[str]) -> list[str]:
    """Filters that match all that these do, and of which no two match the same topic."""
    apart: list[str] = []
    for each in filters:
        while other := next((other for other in apart if topics.overlap(each, other)), None):
            apart.remove(other)
            each = _join(each, other)
        apart.append(each)
    return apart


def _join(first: str, second: str) -> str:
    """The narrowest filter that covers two which overlap."""
    levels: list[str] = []
    for one, other in zip(first.split("/"), second.split("/"), strict=False):
        if "#" in (one, other):
            return "/".join([*levels, "#"])
        levels.append(one if one == other else "+")
    # Of two that overlap, one can only be longer by a "#", which also matches its parent.
    return "/".join(levels if first.count("/") == second.count("/") else [*levels, "#"])
