"""Train a window's trajectories, from coarse to fine, by reweighted Gauss-Newton steps."""

from math import ceil, prod

import numpy as np
import torch
from torch import Tensor

from tsiwarp._core import heap, ops
from tsiwarp._core.boundary import Edges
from tsiwarp._methods.local import normal_equations, trajectory
from tsiwarp._methods.local.normal_equations import NodeGrid, Terms
from tsiwarp._methods.local.settings import Settings
from tsiwarp._methods.objective import sup_shares, window_terms
from tsiwarp._space.pyramid import Level


def aligned(level: Level, channel: int, fields: Tensor, mix: Tensor, edges: Edges) -> tuple[Tensor, Tensor]:
    """One channel's frames along the trajectories, and where they hold data; both `(K, *spatial)`."""
    warped, valid = ops.displace(level.channel(channel)[:, None], fields, mix, edges)
    if level.present is not None:
        valid *= ops.displace(level.present[channel, :, None], fields, mix, edges)[0] ** 4
    return warped[:, 0], valid[:, 0]


def _penalties(
    degree: int, shape: tuple[int, ...], grid: NodeGrid, depth: int, settings: Settings
) -> tuple[np.ndarray, np.ndarray]:
    """The anchor and the stiffness of each unknown, per pixel of this level."""
    spacing = max(size / count for size, count in zip(shape, grid.nodes, strict=True))
    growth = settings.shrink ** (-depth * settings.stiffness_growth) / spacing**2
    stiffness = np.array([settings.stiffness, settings.bend_stiffness][:degree], np.float32) * growth
    anchor = [[settings.anchor / size**2 + settings.bend_anchor * p for size in shape] for p in range(degree)]
    anchors = np.array(anchor, np.float32)[..., None] + 2 * stiffness[:, None, None] * grid.walls
    return anchors.reshape(degree * len(shape), -1), stiffness.repeat(len(shape))


class _Descent:
    """The steps on one window, and the weights of its terms, which carry over from level to level."""

    def __init__(self, times: Tensor, left: int, used: list[bool], edges: Edges, settings: Settings) -> None:
        self.edges, self.settings = edges, settings
        self.factors, self.basis = window_terms(times, left), trajectory.basis(times, 2).float()
        self.weights = np.zeros(3, np.float32)
        self.weights[: len(self.factors)] = ((self.factors == 0) | torch.tensor(used)).all(1).numpy()
        self.shares, self.noise = np.ones(3, np.float32), 0.0

    def _relit(self, warped: Tensor) -> Tensor:
        """Take most of the local mean out, in place, so that new lighting does not pass for motion."""
        for some in warped.split(1 if warped.numel() > heap.WORTH_IT else len(warped)):
            some.sub_(ops.blur(some, self.edges, self.settings.relight_blur), alpha=self.settings.relight)
        return warped

    def refine(self, fields: Tensor, level: Level, depth: int, steps: int) -> Tensor:
        edges, settings, shape = self.edges, self.settings, level.shape
        grid = normal_equations.node_grid(shape, tuple(fields.shape[2:]), edges)
        anchor, stiffness = _penalties(len(fields), shape, grid, depth, settings)
        mix = self.basis[:, : len(fields)].contiguous()
        terms = Terms.of(
            self.factors,
            mix,
            settings.flat + settings.noise_flat * self.noise,
            settings.kink + settings.noise_kink * self.noise,
        )
        mix = mix.to(fields)
        channels, unknowns = len(level.values), len(stiffness)
        emphasis = self.weights * self.shares * (len(grid.groups) / prod(shape[:-1]) / channels)
        system = fields.new_empty(unknowns * (unknowns + 3) // 2, *grid.nodes[:-1], shape[-1])
        for _ in range(steps):
            dense, errors = ops.resize(fields, shape, edges), np.zeros(3)
            rows = system.zero_().view(len(system), -1, shape[-1])
            for channel in range(channels):
                warped, valid = aligned(level, channel, dense, mix, edges)
                errors += normal_equations.accumulate(rows, self._relit(warped), valid, terms, emphasis, grid)
                del warped, valid  # before the next are made
                heap.release(dense)
            pooled = ops.resize(system, grid.nodes, edges, settings.system_blur)
            step = normal_equations.solve(pooled, fields, anchor, stiffness, grid, settings.iterations)
            del pooled, dense
            fields = fields.add(
                step.clamp_(-settings.longest_step, settings.longest_step), alpha=settings.overshoot
            )
        self.noise = float(errors[0]) / channels / prod(shape)
        if self.weights.all():
            self.shares[1:] = sup_shares(errors[1:], settings.sup_sharpness)
        return fields


def _nodes(shape: tuple[int, ...], settings: Settings) -> tuple[int, ...]:
    spacing = settings.node_spacing if prod(shape) > settings.dense_below else 1
    return tuple(ceil(size / spacing) for size in shape)


def train_trajectories(
    levels: list[Level], times: Tensor, left: int, used: list[bool], edges: Edges, settings: Settings
) -> Tensor:
    """The fields of `trajectory`, in pixels of the finest level.

    The frames lie at `times`, with frame `left` at -1/2 and the next at 1/2. Terms that involve
    a frame whose entry in `used` is false are left out.
    """
    descent = _Descent(times, left, used, edges, settings)
    finest = min(settings.skip_levels, len(levels) - 1)
    shape, fields = levels[-1].shape, levels[-1].channel(0).new_zeros(1, len(edges), *levels[-1].shape)
    for depth in range(len(levels) - 1, finest - 1, -1):
        level = levels[depth]
        fields = ops.resize(
            trajectory.rescale(fields, shape, level.shape), _nodes(level.shape, settings), edges
        )
        shape = level.shape
        if len(fields) == 1 and len(times) > 2 and (max(shape) > settings.straight_below or depth == finest):
            fields = torch.cat([fields, torch.zeros_like(fields)])
        steps = settings.fine_steps + depth - finest if prod(shape) > settings.large_above else settings.steps
        fields = descent.refine(fields, level, depth, min(steps, settings.steps))
        if not fields.sum().isfinite():
            raise FloatingPointError(
                "The fit diverged. Check the frames for corrupt values, or use another preset."
            )
    return trajectory.rescale(fields, shape, levels[0].shape)
