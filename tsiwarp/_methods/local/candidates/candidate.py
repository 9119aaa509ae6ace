"""What a candidate for the blend must supply."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

from torch import Tensor

from tsiwarp._methods.local.interval import Interval, Points, Query
from tsiwarp._methods.protocol import Arrays, Learned
from tsiwarp._space.pyramid import Level
from tsiwarp._space.space import Space


class Proposal(NamedTuple):
    """At some points. Misfits have the frames' units, and their sign does not count."""

    values: list[Tensor]  # (C, points), for each of the candidate's `variants`
    misfits: list[Tensor]  # (C, points), for each of its `misfits`


Proposer = Callable[[Points], Proposal]


class Candidate(ABC):
    """One way to make the frame, for one interval. At a frame's own time, every variant is that frame."""

    name: ClassVar[str]
    variants: ClassVar[tuple[str, ...]]
    misfits: ClassVar[tuple[str, ...]]  # the first is also a term of the error estimate
    corrects: ClassVar[bool] = False  # it applies only to frames that the default is known to get wrong
    adds_up: ClassVar[bool] = False  # its first variant may rightly leave the range of the frames

    def __init__(self, interval: Interval) -> None:
        self.interval = interval

    @classmethod
    def learn(cls, interval: Interval, level: Level) -> Learned:
        """What it fits once the trajectories are known. The names begin with its own and a dot.

        The `level` is a coarse one of all the frames.
        """
        return {}

    @classmethod
    def accepts(cls, learned: Arrays, space: Space) -> bool:
        """Whether its own arrays from a file have the shapes that `learn` gives."""
        return not learned

    @classmethod
    def survey(cls, interval: Interval, level: Level) -> list[Tensor]:
        """Misfits on a coarse level of all the frames, summed over the channels; always equally many."""
        return []

    @classmethod
    def applies(cls, interval: Interval) -> bool:
        return True

    @classmethod
    def unexplained(cls, interval: Interval) -> float:
        """The share of the trajectories' misfit that is still worth a warning."""
        return 1.0

    @abstractmethod
    def at(self, query: Query, default: Tensor) -> Proposer:
        """Do the work that needs whole frames. The rest is done only at the points that need a choice."""

    def refined(self, query: Query, result: Tensor) -> Tensor:
        """The chosen result, `(C, *spatial)`, with what this candidate knows of the picture as a whole."""
        return result
