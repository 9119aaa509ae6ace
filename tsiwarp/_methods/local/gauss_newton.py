"""Train a window's trajectories, from coarse to fine, by reweighted Gauss-Newton steps."""

from collections.abc import Callable
from functools import lru_cache
from importlib import import_module
from math import isfinite

import numpy as np
import torch
from torch import Tensor

from tsiwarp._core import heap
from tsiwarp._methods.local import fused_level, normal_equations, trajectory
from tsiwarp._methods.local.normal_equations import Nodes, Terms
from tsiwarp._methods.local.pixel_nodes import PixelNodes
from tsiwarp._methods.local.settings import Settings
from tsiwarp._methods.objective import sup_shares, window_terms
from tsiwarp._space.pixels import Pixels
from tsiwarp._space.pyramid import Level, pyramid
from tsiwarp._space.space import Space


def _nodes(space: Space, coarse: Space) -> Nodes:
    if isinstance(space, Pixels):
        return _pixel_nodes(space, coarse.shape)
    if coarse not in space.derived:  # they live as long as the mesh's space does
        space.derived[coarse] = import_module("tsiwarp._methods.local.graph_nodes").GraphNodes(space, coarse)
    nodes: Nodes = space.derived[coarse]
    return nodes


_pixel_nodes = lru_cache(32)(PixelNodes)


def _penalties(
    degree: int, dims: int, nodes: Nodes, scale: float, settings: Settings
) -> tuple[np.ndarray, np.ndarray]:
    """The anchor and the stiffness of each unknown, for each point of a level with this spacing."""
    growth = scale**settings.stiffness_growth / nodes.spacing**2
    stiffness = np.array([settings.stiffness, settings.bend_stiffness][:degree], np.float32) * growth
    anchors = [
        settings.anchor / nodes.sides**2
        + settings.bend_anchor * p / nodes.cell_area
        + 2 * stiffness[p] * nodes.walls
        for p in range(degree)
    ]
    return np.concatenate(anchors, dtype=np.float32), stiffness.repeat(dims)


_pixel_penalties = lru_cache(64)(_penalties)


@lru_cache(64)
def _tables(times: tuple[float, ...], left: int) -> tuple[np.ndarray, np.ndarray]:
    """The factors of the frames in each term, and of the fields at each frame."""
    nodes = torch.tensor(times, dtype=torch.float64)
    return window_terms(nodes, left).numpy(), trajectory.basis(nodes, 2).float().numpy()


class _Descent:
    """The steps on one window, and the weights of its terms, which carry over from level to level."""

    def __init__(self, times: Tensor, left: int, used: list[bool], settings: Settings) -> None:
        self.settings = settings
        self.factors, self.basis = _tables(tuple(times.tolist()), left)
        self.weights = np.zeros(3, np.float32)
        self.weights[: len(self.factors)] = ((self.factors == 0) | np.array(used)).all(1)
        self.shares, self.noise = np.ones(3, np.float32), 0.0
        self.error = 0.0  # of all terms, before the last step

    def _relit(self, space: Space, warped: Tensor) -> Tensor:
        """Take most of the local mean out, in place, so that new lighting does not pass for motion."""
        if self.settings.equalise and space.longest > self.settings.straight_below:
            flat = warped.view(len(warped), -1)
            means = flat.mean(1, keepdim=True)
            contrasts = flat.sub_(means).square().mean(1, keepdim=True).sqrt_().add_(1e-3)
            flat.mul_(contrasts.mean() / contrasts).add_(means.mean())
        for some in warped.split(1 if warped.numel() > heap.WORTH_IT else len(warped)):
            some.sub_(space.blur(some, self.settings.relight_blur), alpha=self.settings.relight)
        return warped

    def _equations(
        self, fields: Tensor, level: Level, nodes: Nodes, mix: Tensor, terms: Terms, emphasis: np.ndarray
    ) -> tuple[Tensor, np.ndarray]:
        """The system on the nodes, and each term's error."""
        space, unknowns = level.space, fields.shape[0] * fields.shape[1]
        dense, errors = space.resample(fields), np.zeros(3)
        system = nodes.new_system(unknowns * (unknowns + 3) // 2, fields).zero_()
        for channel in range(len(level.values)):
            warped, valid = level.aligned(channel, dense, mix)
            errors += nodes.accumulate(system, self._relit(space, warped), valid, terms, emphasis)
            del warped, valid  # before the next are made
            heap.release(dense)
        return space.holding(fields).resample(system, self.settings.system_blur), errors

    def refine(self, fields: Tensor, level: Level, steps: int) -> Tensor:
        settings, space, degree, channels = self.settings, level.space, fields.shape[0], level.values.shape[0]
        nodes = _nodes(space, space.holding(fields))
        penalties: Callable[..., tuple[np.ndarray, np.ndarray]] = (
            _pixel_penalties if isinstance(nodes, PixelNodes) else _penalties
        )
        anchor, stiffness = penalties(degree, space.dims, nodes, level.scale, settings)
        basis = np.ascontiguousarray(self.basis[:, :degree])
        floors = (
            settings.flat + settings.noise_flat * self.noise,
            settings.kink + settings.noise_kink * self.noise,
        )
        terms, emphasis = (
            Terms.of(self.factors, basis, *floors),
            self.weights * self.shares * (nodes.pooled / channels),
        )
        if isinstance(nodes, PixelNodes) and fused_level.applies(level, settings):
            plan = fused_level.plan(nodes, len(basis), degree, settings.relight_blur, settings.system_blur)
            fields, errors = plan.refine(
                fields, level, basis, terms, emphasis, anchor, stiffness, steps, settings
            )
        else:
            mix = torch.from_numpy(basis).to(fields)
            for _ in range(steps):
                system, errors = self._equations(fields, level, nodes, mix, terms, emphasis)
                nodes.add_walls(system, fields, stiffness)
                step = normal_equations.solve(system, fields, anchor, stiffness, nodes, settings.iterations)
                settled = nodes.is_short(step, system, settings.settled)
                del system
                fields = fields.add(nodes.limited(step, settings.longest_step), alpha=settings.overshoot)
                if settled:
                    break
        self.error = float(errors @ self.weights)
        self.noise = float(errors[0]) / channels / space.size
        if self.weights.all():
            self.shares[1:] = sup_shares(errors[1:], settings.sup_sharpness)
        return fields


def levels_of(finest: Level, settings: Settings) -> list[Level]:
    return pyramid(finest, settings.shrink, settings.coarsest, settings.thinnest, settings.pyramid_blur)


def _pattern_depth(levels: list[Level], finest: int, settings: Settings) -> int | None:
    """The coarsest level that still shows the picture, if that is a fine pattern."""
    if not settings.restart:
        return None
    coarse = levels[finest:][::-1]
    small = [level for i, level in enumerate(coarse) if level.space.size <= fused_level.LARGEST or i < 2]

    def contrast(level: Level) -> float:
        return sum(float(level.channel(c)[1].std()) for c in range(len(level.values)))

    least = settings.faded * contrast(small[-1])
    shown = next(
        i for i, level in enumerate(small) if i == len(small) - 1 or (i and contrast(level) >= least)
    )
    return len(levels) - 1 - shown if shown > 1 else None


def train_trajectories(
    levels: list[Level], times: Tensor, left: int, used: list[bool], settings: Settings
) -> Tensor:
    """The fields of `trajectory`, in the finest level's unit of length.

    The frames lie at `times`, with frame `left` at -1/2 and the next at 1/2. Terms that involve
    a frame whose entry in `used` is false are left out.
    """
    descent, finest = _Descent(times, left, used, settings), min(settings.skip_levels, len(levels) - 1)
    space, restart = levels[-1].space, _pattern_depth(levels, finest, settings)
    fields = levels[-1].channel(0).new_zeros(1, space.dims, *space.shape)
    for depth in range(len(levels) - 1, finest - 1, -1):
        fields, space = levels[depth].space.convert(fields, space), levels[depth].space
        spacing = settings.node_spacing * (1 + settings.is_wide(space.sides))
        fields = space.coarser(spacing if space.size > settings.dense_below else 1).resample(fields)
        if (
            len(fields) == 1
            and len(times) > 2
            and (space.longest > settings.straight_below or depth == finest)
        ):
            fields = torch.cat([fields, torch.zeros_like(fields)])
        steps = settings.fine_steps + depth - finest if space.size > settings.large_above else settings.steps
        steps -= space.size > space.dear_above and steps > 1
        steps = min(steps, settings.steps)
        fields = descent.refine(fields, levels[depth], steps)
        if depth == restart:  # the levels above saw only its envelope, and may have chosen a wrong period
            rival = _Descent(times, left, used, settings)
            from_rest = rival.refine(torch.zeros_like(fields), levels[depth], 2 * steps)
            if rival.error < settings.restart * descent.error:
                fields, descent = from_rest, rival
        if not isfinite(descent.error + float(fields.sum())):
            raise FloatingPointError(
                "The fit diverged. Check the frames for corrupt values, or use another preset."
            )
    return levels[0].space.convert(fields, space)
