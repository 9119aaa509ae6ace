"""Train a window's trajectories, from coarse to fine, by reweighted Gauss-Newton steps."""

from functools import lru_cache
from importlib import import_module

import numpy as np
import torch
from torch import Tensor

from tsiwarp._core import heap
from tsiwarp._methods.local import normal_equations, trajectory
from tsiwarp._methods.local.normal_equations import Nodes, Terms
from tsiwarp._methods.local.pixel_nodes import PixelNodes
from tsiwarp._methods.local.settings import Settings
from tsiwarp._methods.objective import sup_shares, window_terms
from tsiwarp._space.pixels import Pixels
from tsiwarp._space.pyramid import Level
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


class _Descent:
    """The steps on one window, and the weights of its terms, which carry over from level to level."""

    def __init__(self, times: Tensor, left: int, used: list[bool], settings: Settings) -> None:
        self.settings = settings
        self.factors, self.basis = window_terms(times, left), trajectory.basis(times, 2).float()
        self.weights = np.zeros(3, np.float32)
        self.weights[: len(self.factors)] = ((self.factors == 0) | torch.tensor(used)).all(1).numpy()
        self.shares, self.noise = np.ones(3, np.float32), 0.0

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

    def refine(self, fields: Tensor, level: Level, steps: int) -> Tensor:
        settings, space, coarse = self.settings, level.space, level.space.holding(fields)
        nodes = _nodes(space, coarse)
        anchor, stiffness = _penalties(len(fields), space.dims, nodes, level.scale, settings)
        mix = self.basis[:, : len(fields)].contiguous()
        terms = Terms.of(
            self.factors,
            mix,
            settings.flat + settings.noise_flat * self.noise,
            settings.kink + settings.noise_kink * self.noise,
        )
        mix = mix.to(fields)
        channels, unknowns = len(level.values), len(stiffness)
        emphasis = self.weights * self.shares * (nodes.pooled / channels)
        system = nodes.new_system(unknowns * (unknowns + 3) // 2, fields)
        for _ in range(steps):
            dense, errors = space.resample(fields), np.zeros(3)
            system.zero_()
            for channel in range(channels):
                warped, valid = level.aligned(channel, dense, mix)
                errors += nodes.accumulate(system, self._relit(space, warped), valid, terms, emphasis)
                del warped, valid  # before the next are made
                heap.release(dense)
            pooled = coarse.resample(system, settings.system_blur)
            nodes.add_walls(pooled, fields, stiffness)
            step = normal_equations.solve(pooled, fields, anchor, stiffness, nodes, settings.iterations)
            del pooled, dense
            fields = fields.add(nodes.limited(step, settings.longest_step), alpha=settings.overshoot)
        self.noise = float(errors[0]) / channels / space.size
        if self.weights.all():
            self.shares[1:] = sup_shares(errors[1:], settings.sup_sharpness)
        return fields


def train_trajectories(
    levels: list[Level], times: Tensor, left: int, used: list[bool], settings: Settings
) -> Tensor:
    """The fields of `trajectory`, in the finest level's unit of length.

    The frames lie at `times`, with frame `left` at -1/2 and the next at 1/2. Terms that involve
    a frame whose entry in `used` is false are left out.
    """
    descent, finest = _Descent(times, left, used, settings), min(settings.skip_levels, len(levels) - 1)
    space = levels[-1].space
    fields = levels[-1].channel(0).new_zeros(1, space.dims, *space.shape)
    for depth in range(len(levels) - 1, finest - 1, -1):
        fields, space = levels[depth].space.convert(fields, space), levels[depth].space
        fields = space.coarser(settings.node_spacing if space.size > settings.dense_below else 1).resample(
            fields
        )
        if (
            len(fields) == 1
            and len(times) > 2
            and (space.longest > settings.straight_below or depth == finest)
        ):
            fields = torch.cat([fields, torch.zeros_like(fields)])
        steps = settings.fine_steps + depth - finest if space.size > settings.large_above else settings.steps
        steps -= space.size > settings.hurried_above and steps > 1
        fields = descent.refine(fields, levels[depth], min(steps, settings.steps))
        if not fields.sum().isfinite():
            raise FloatingPointError(
                "The fit diverged. Check the frames for corrupt values, or use another preset."
            )
    return levels[0].space.convert(fields, space)
