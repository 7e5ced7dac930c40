"""Finds the waiting plain messages that a new one makes needless. `devices.effects` has the rule.

The new message goes to the back of the queue, because it must not overtake a message on another
topic. A topic that is updated all the time would so never reach the front. Once later messages
have overtaken the topic, its waiting message therefore keeps its place and is sent.

Nothing here is stored. After a restart, the messages from before it are simply all sent.
"""

from collections import OrderedDict
from dataclasses import dataclass, field

from streamsched.devices.effects import Effect, stands_in_for
from streamsched.engine.jobs.table import JobTable
from streamsched.engine.state.job import LiveJob, Stage

_MOST_ON_A_TOPIC = 64


@dataclass(slots=True)
class _Topic:
    replaceable: dict[LiveJob, Effect] = field(default_factory=dict)  # the oldest first
    kept_in_place: LiveJob | None = None


class Coalescing:
    def __init__(self, jobs: JobTable) -> None:
        self._jobs = jobs
        self._topics: OrderedDict[str, _Topic] = OrderedDict()  # the longest unused first

    def outdated_by(self, job: LiveJob, effect: Effect) -> list[LiveJob]:
        """The jobs that an arrival stands in for, oldest first. Some may have been sent."""
        if (topic := self._topics.get(job.options.topic or "")) is None:
            return []
        jobs, outdated = self._jobs, []
        for older, its_effect in list(topic.replaceable.items()):
            if not jobs.is_live(older):
                del topic.replaceable[older]
            elif stands_in_for(effect, its_effect):
                if self._has_waited_enough(topic, older, job):
                    topic.kept_in_place = older
                    del topic.replaceable[older]
                else:
                    outdated.append(older)
        return outdated

    def add(self, job: LiveJob, effect: Effect) -> None:
        name, topics = job.options.topic or "", self._topics
        replaceable = topics.setdefault(name, _Topic()).replaceable
        replaceable[job] = effect
        if len(replaceable) > _MOST_ON_A_TOPIC:
            del replaceable[next(iter(replaceable))]
        topics.move_to_end(name)
        # Each arrival looks at two old topics, so those whose jobs have ended cannot pile up.
        for _ in range(min(2, len(topics) - 1)):
            oldest, topic = topics.popitem(last=False)
            if any(map(self._jobs.is_live, topic.replaceable)):
                topics[oldest] = topic

    def keep_all(self) -> None:
        """An action has come. What it does may depend on any message before it."""
        self._topics.clear()

    def _has_waited_enough(self, topic: _Topic, older: LiveJob, arrival: LiveJob) -> bool:
        kept, first_order = topic.kept_in_place, older.options.first_order or older.order
        if kept and kept.stage is Stage.PENDING and self._jobs.is_live(kept):
            return False
        loses_place = older.stage is Stage.PENDING and arrival.order > older.order + 1
        return loses_place and self._jobs.last_gone > first_order
