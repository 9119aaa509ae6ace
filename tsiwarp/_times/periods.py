"""The periods that accumulations and means cover, and those that their results cover."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

SNAP = 0.05  # of a period; an end this near a time or another period's start is taken to be there
LOOKED_AT = 5  # frames from which totals are told from amounts, where no bounds say which they are
Span = tuple[float, float]
Spans = dict[float, Span]  # by the results' times


def _only_grow(frames: list[np.ndarray]) -> bool:
    """As totals since a start do, but for their rounding. One reset among them is allowed."""
    votes = []
    for before, after in pairwise(np.abs(np.nan_to_num(frame)) for frame in frames):
        if (gain := after - before).any() and before.any():
            votes.append(gain.clip(max=0).sum() >= -0.01 * gain.clip(min=0).sum())
    return sum(votes) > len(votes) / 2


@dataclass(frozen=True)
class Periods:
    """In the order of their times. Frames that start together are running totals."""

    times: np.ndarray
    starts: np.ndarray
    ends: np.ndarray

    @classmethod
    def stated(cls, times: np.ndarray, bounds: np.ndarray) -> "Periods | None":
        """None unless most of them follow each other. A rolling total, say, is a field like any other."""
        starts, ends = np.sort(bounds[times.argsort()].astype(float), 1).T.copy()
        times = np.sort(times).astype(float)
        if not np.isfinite(bounds).all() or len(times) < 2:
            return None
        slack = SNAP * np.minimum(ends - starts, np.diff(times).min())
        for own in (starts, ends):
            np.copyto(own, times, where=np.abs(own - times) <= slack)
        running = np.abs(np.diff(starts)) <= slack[1:]
        meeting = (np.abs(starts[1:] - ends[:-1]) <= slack[1:]) & ~running
        ends[:-1] = np.where(meeting & (ends[:-1] != times[:-1]), starts[1:], ends[:-1])
        starts[1:] = np.where(meeting, ends[:-1], starts[1:])
        for k in np.flatnonzero(running):
            starts[k + 1] = starts[k]
        orderly = (starts <= times).all() and (times <= ends).all() and (starts[1:] < ends[1:]).all()
        orderly &= (running | (starts[1:] >= ends[:-1])).all() and (
            not running.any() or (ends == times).all()
        )
        return cls(times, starts, ends) if orderly and (running | meeting).mean() >= 0.5 else None

    @classmethod
    def unstated(cls, times: np.ndarray, decoded: Callable[[int], np.ndarray]) -> "Periods":
        """Each ends at its time, and starts at the time before, or at the first if the values only grow."""
        return cls.between(times, _only_grow([decoded(int(i)) for i in times.argsort()[:LOOKED_AT]]))

    @classmethod
    def between(cls, times: np.ndarray, running: bool) -> "Periods":
        times = np.sort(times).astype(float)
        return cls(
            times,
            np.full_like(times, times[0]) if running else np.r_[2 * times[0] - times[1], times[:-1]],
            times,
        )

    def retimed(self, times: np.ndarray) -> "Periods":
        """For other times of the same frames. The bounds keep their places between them."""
        if np.array_equal(times, self.times):
            return self
        old, new = (np.r_[2 * own[0] - own[-1], own, 2 * own[-1] - own[0]] for own in (self.times, times))
        return Periods(times, np.interp(self.starts, old, new), np.interp(self.ends, old, new))

    @property
    def continues(self) -> np.ndarray:
        """For each frame, whether it includes the one before."""
        return np.r_[False, self.starts[1:] == self.starts[:-1]]

    @property
    def running(self) -> bool:
        return bool(self.continues.any())

    @property
    def onsets(self) -> np.ndarray:
        """From when on each frame adds to what the others hold."""
        return np.where(self.continues, np.roll(self.ends, 1), self.starts)

    def own(self, t: float, span: Span) -> bool:
        """Whether a result is a frame itself."""
        k = min(int(self.times.searchsorted(t)), len(self.times) - 1)
        return (t, *span) == (self.times[k], self.starts[k], self.ends[k])

    def spans(self, wanted: np.ndarray, tile: bool = False) -> Spans:
        """What results at these times cover: the time since the one before.

        That is up to the next one if the frames are dated by their starts, and since the start for running
        totals. The frames' own times alone give the frames' own periods, unless they are to `tile` the time.
        """
        times, last = np.unique(wanted).astype(float), len(self.times) - 1
        holding = self.ends.searchsorted(times).clip(max=last)
        if not len(times) or (not tile and np.isin(times, self.times).all()):
            starts, ends = (own[self.times.searchsorted(times)] for own in (self.starts, self.ends))
        elif self.running:
            starts, ends = np.minimum(self.starts[holding], times), times
        elif (self.times == self.starts).all():
            after = self.ends[self.ends > times[-1]]
            starts, ends = (
                times,
                np.r_[times[1:], after[0] if len(after) else 2 * times[-1] - self.starts[-1]],
            )
        else:
            before = self.starts[self.starts < times[0]]
            starts = np.r_[before[-1] if len(before) else 2 * times[0] - self.ends[0], times[:-1]]
            ends = np.where(times == self.times[-1], self.ends[-1], times)
        return dict(zip(times.tolist(), zip(starts.tolist(), ends.tolist(), strict=True), strict=True))

    def pieces(self, span: Span) -> Iterator[tuple[int | None, float, float]]:
        """The parts of a span that frames add, and with None those in gaps. Of a running total, the last."""
        (start, end), onsets = span, self.onsets
        first, last = int(self.ends.searchsorted(start, "right")), int(onsets.searchsorted(end)) - 1
        if self.running and last >= 0:
            first, start = last, float(onsets[last])
        for k in range(first, last + 1):
            if onsets[k] > start:
                yield None, start, float(onsets[k])
            if (stop := min(end, float(self.ends[k]))) > (start := max(start, float(onsets[k]))):
                yield k, start, stop
            start = stop
        if start < end:
            yield None, start, end

    def even(self, span: Span, mean: bool) -> dict[int, float]:
        """Each frame's weight if it is split evenly. A gap gets the rate of the period after it."""
        weights, onsets, continues = dict[int, float](), self.onsets, self.continues
        lengths = self.ends - self.starts if mean else np.ones_like(self.ends)
        for own, start, end in self.pieces(span):
            k = int(self.ends.searchsorted(end).clip(onsets[0] == self.ends[0], len(onsets) - 1))
            share = (end - start) / (self.ends[k] - onsets[k])
            weights[k] = weights.get(k, 0) + share * lengths[k]
            if continues[k]:
                weights[k - 1] = weights.get(k - 1, 0) + ((own is not None) - share) * lengths[k - 1]
        length = (span[1] - span[0] if mean else 1) or 1
        return {k: float(weight / length) for k, weight in weights.items()} or {0: 1.0}
