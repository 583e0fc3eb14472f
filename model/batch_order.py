"""Who gets the engine next.

Requests come before background work, and a higher priority before a lower. Among equals the earliest is served to its
end: with equal turns all would end together, and under overload all too late. Every other turn goes to a smaller
caller, if there is one that may pass.
"""

import itertools
import time
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field

SMALL_PATCHES = 32  # a request with more keeps its place in the order of arrival
_STALLED_SECONDS = 3  # a request that has waited so long for its store keeps nobody waiting

_arrivals = itertools.count()


@dataclass(eq=False)
class Caller:
    """One request, or one slide. Several streams may share it."""

    background: bool = False
    has_left: Callable[[], bool] = lambda: False
    priority: int = 0
    patches: int = 0  # that it will ask for, if it knows
    patches_left: int = 0  # of those, what the engine has yet to take
    arrival: int = field(default_factory=_arrivals.__next__)
    last_active: float = field(default_factory=time.monotonic)

    def expect(self, patches: int) -> None:
        self.patches = self.patches_left = patches

    @property
    def rank(self) -> tuple[bool, int]:
        return self.background, -self.priority

    @property
    def may_pass(self) -> bool:
        """Nobody's deadline hangs on the order of slides, so any may pass a larger one."""
        return self.background or self.patches <= SMALL_PATCHES


def first_of(callers: Iterable[Caller]) -> Caller:
    return min(callers, key=lambda each: (each.rank, each.arrival))


class Order:
    def __init__(self) -> None:
        self._is_passing_turn = itertools.cycle([False, True])

    def next_of(self, waiting: Collection[Caller]) -> Caller:
        first = first_of(waiting)
        if not next(self._is_passing_turn):
            return first
        passing = (each for each in waiting if each.rank == first.rank and each.may_pass)
        return min(passing, key=lambda each: (each.patches_left, each.arrival), default=first)


def patches_before(newcomer: Caller, others: Collection[Caller]) -> int:
    """About how many patches of other requests the engine will take before it has done a new request."""
    others = [each for each in others if time.monotonic() - each.last_active < _STALLED_SECONDS]
    everything = sum(each.patches_left for each in others)
    if not newcomer.may_pass:
        return everything
    smaller = sum(each.patches_left for each in others if each.may_pass and each.patches_left <= newcomer.patches)
    return min(everything, 2 * smaller + newcomer.patches)
