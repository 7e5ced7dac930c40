"""What decides who goes next on a rate lane, beside its limits."""

from collections.abc import Collection, Container
from dataclasses import dataclass

from streamsched.core.model import OnMiss
from streamsched.core.preference import Prefer
from streamsched.core.rates.groups import Group


@dataclass(frozen=True, slots=True)
class DispatchRules:
    on_miss: OnMiss = "drop"
    ordered: bool = False
    acks: bool = False
    count_from_answer: bool = False
    prefer: Collection[Prefer] = ()
    offline: Container[str] | None = None  # groups that send nothing while they are in this

    def shut_by(self, group: Group) -> str | None:
        """Why a group can send nothing until some event, such as a worker's answer."""
        if self.offline is not None and group.name in self.offline:
            return "offline"
        if not group.unanswered:
            return None
        if self.ordered:
            return "order"
        return "group_max_unacked" if len(group.unanswered) >= group.rule.max_unacked else None
