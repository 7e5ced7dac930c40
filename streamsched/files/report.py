"""The outcome of checking a file, in words and as JSON."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass

from streamsched.core.batch import MachineNeed, Solution
from streamsched.core.limits import UNBOUNDED_MACHINES
from streamsched.core.model import Job, RateWitness
from streamsched.files.reader import JobFile
from streamsched.protocol.times import format_duration
from streamsched.text import shorten

_LISTED_IDS = 8
_ID_CHARACTERS = 40


@dataclass(frozen=True, slots=True)
class Report:
    file: JobFile
    machines: int
    solution: Solution
    need: MachineNeed
    rules: tuple[str, ...] = ()
    """The names of the limits, and of ordering, if there are any."""

    def as_json(self) -> dict[str, object]:
        solution, timeline = self.solution, self.file.timeline
        result: dict[str, object] = {
            "feasible": solution.feasible,
            "jobs": len(self.file.jobs),
            "on_time": solution.on_time,
            "missed": [job.id for job in solution.missed],
            "schedule": [
                {"id": run.job.id, "slot": run.slot, "machine": run.machine}
                for run in solution.schedule
            ],
            "witness": asdict(solution.witness) if solution.witness else None,
            "fewest_machines": None if self.need.hopeless or self.rules else self.need.machines,
            "hopeless": [job.id for job in self.need.hopeless],
        }
        if timeline:
            result["timeline"] = {"origin": timeline.format(0), "slot_ns": timeline.slot_ns}
        return result

    def as_text(self) -> str:
        lines = [self.verdict()]
        if proof := self.proof():
            lines.append(f"Why: {proof}")
        if self.solution.missed:
            lines.append(f"Missed: {_list_ids(self.solution.missed)}")
        enough = f"{count(self.need.machines, 'machine')} would meet"
        if self.need.hopeless:
            ids = _list_ids(self.need.hopeless)
            lines.append(f"No slot between release and deadline, so no machine can help: {ids}")
            if len(self.need.hopeless) < len(self.file.jobs) and not self.rules:
                lines.append(f"{enough} the remaining deadlines.")
        elif self.file.jobs and self.need.machines != self.machines and not self.rules:
            lines.append(f"{enough} every deadline.")
        if scale := self.scale():
            lines.append(scale)
        return "\n".join(lines)

    def verdict(self) -> str:
        jobs, missed = len(self.file.jobs), len(self.solution.missed)
        machines = count(self.machines, "machine")
        if not jobs:
            return "Feasible: the file holds no jobs."
        if self.rules:
            bound = [machines] if self.machines != UNBOUNDED_MACHINES else []
            under = ", ".join([*self.rules, *bound])
            if missed:
                share = f"{missed:,} of {count(jobs, 'job')}"
                return f"Infeasible: a lane would miss {share} with {under}."
            return f"Feasible: {count(jobs, 'job')}, all on time, with {under}."
        if not missed:
            return f"Feasible: {count(jobs, 'job')}, all on time, on {machines}."
        return f"Infeasible: {missed:,} of {count(jobs, 'job')} cannot be on time on {machines}."

    def proof(self) -> str | None:
        witness, timeline = self.solution.witness, self.file.timeline
        if witness is None:
            return None
        start, end, slots = witness.start, witness.end, witness.end - witness.start
        jobs = count(witness.jobs, "job")
        if slots <= 0:
            when = timeline.format(end) if timeline else f"slot {end}"
            return f"{jobs} due by {when} cannot start before then."
        if timeline:
            window = f"the {count(slots, 'slot')} from {timeline.format(start)} "
            window += f"until {timeline.format(end)}"
        else:
            window = f"slot {start}" if slots == 1 else f"slots {start} to {end - 1}"
        if not isinstance(witness, RateWitness):
            return f"{jobs} must run in {window}, where there is room for {witness.capacity:,}."
        if witness.group is not None:
            jobs += f" of group {shorten(witness.group, _ID_CHARACTERS)}"
        if witness.cost is not None:
            jobs += f" costing {witness.cost:,}"
        room = f"there is room for {witness.capacity:,} under {witness.limit}"
        return f"{jobs} must run in {window}, where {room}, after what has been sent."

    def scale(self) -> str | None:
        """How slot numbers translate to real time, if the file had real times."""
        timeline = self.file.timeline
        if timeline is None:
            return None
        length = format_duration(timeline.slot_ns)
        return f"Slots last {length}; slot 0 starts at {timeline.format(0)}."


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + ("" if number == 1 else "s")


def _list_ids(jobs: Sequence[Job]) -> str:
    listed = ", ".join(shorten(job.id, _ID_CHARACTERS) for job in jobs[:_LISTED_IDS])
    return listed + (f" and {len(jobs) - _LISTED_IDS:,} more" if len(jobs) > _LISTED_IDS else "")
