"""Which machine each job of a slot goes to."""

from streamsched.core.limits import UNBOUNDED_MACHINES


class Machines:
    """Without workers, each slot counts from machine 0. With them, the machines take turns."""

    __slots__ = ("_rotating", "next", "passed_over", "used")

    def __init__(self, *, rotating: bool) -> None:
        self.used = 0  # in the slot that is being run
        self.next = 0
        self.passed_over: int | None = None  # in this slot, for a retry, and still free
        self._rotating = rotating

    def take(self, machines: int, avoid: int | None) -> int:
        """A machine that is free in this slot, and not `avoid` if another is."""
        self.used += 1
        if not self._rotating or machines >= UNBOUNDED_MACHINES:
            return self.used - 1
        if self.passed_over is None and self.next % machines == avoid:
            self.passed_over, self.next = avoid, self.next + 1
        if (spare := self.passed_over) is not None and (spare != avoid or self.used >= machines):
            self.passed_over = None
            return spare
        machine = self.next % machines
        self.next = machine + 1
        return machine

    def end_slot(self) -> None:
        self.used, self.passed_over = 0, None
