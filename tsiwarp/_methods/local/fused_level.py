"""The Gauss-Newton steps on a small level of pixels, as kernel calls on arrays that are made once.

`gauss_newton` defines them. On such levels its tensors cost more to wrap than to compute.
"""

import threading
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from tsiwarp._core import ops
from tsiwarp._methods.local.normal_equations import SOLVED, Terms, is_short
from tsiwarp._methods.local.pixel_nodes import PixelNodes
from tsiwarp._methods.local.settings import Settings
from tsiwarp._space.pyramid import Level

LARGEST = 20_000  # pixels; larger levels share their kernels among threads
_threads = threading.local()


def applies(level: Level, settings: Settings) -> bool:
    plain = level.present is None and not settings.equalise
    return plain and level.space.size <= LARGEST and ops.fused(level.values) is not None


class Plan:
    def __init__(
        self, nodes: PixelNodes, count: int, degree: int, relight_blur: float, system_blur: float
    ) -> None:
        self.nodes, shape, edges, unknowns = nodes, nodes.shape, nodes.edges, degree * len(nodes.shape)
        self.fields, self.step = np.empty((2, degree, len(shape), *nodes.nodes), np.float32)
        self.spreading, dense = ops.planned_resize(self.fields, shape, edges)
        self.warped, self.valid = np.empty((2, count, *shape), np.float32)
        self.blurring, self.mean = ops.planned_resize(self.warped, shape, edges, relight_blur)
        system = np.empty((unknowns * (unknowns + 3) // 2, *nodes.nodes[:-1], shape[-1]), np.float32)
        self.pooling, self.pooled = ops.planned_resize(system, nodes.nodes, edges, system_blur)
        self.dense = dense.reshape(degree, len(shape), -1, shape[-1])
        self.system, self.errors = (
            system.reshape(len(system), -1, shape[-1]),
            np.empty((len(nodes.groups), 3), np.float32),
        )

    def refine(
        self, fields: Tensor, level: Level, mix: np.ndarray, terms: Terms, emphasis: np.ndarray,
        anchor: np.ndarray, stiffness: np.ndarray, steps: int, settings: Settings,
    ) -> tuple[Tensor, np.ndarray]:  # fmt: skip
        kernels, nodes, count, rows = (
            ops.fused(fields, always=True),
            self.nodes,
            len(mix),
            self.dense.shape[2],
        )
        assert kernels
        channels = [ops.array(level.channel(c), count, 1, -1) for c in range(level.values.shape[0])]
        warped, valid = self.warped.reshape(count, rows, -1), self.valid.reshape(count, rows, -1)
        sampling = (
            self.dense,
            mix,
            nodes.shape,
            *ops.edge_tables(nodes.shape, nodes.edges),
            warped.reshape(count, 1, rows, -1),
            valid,
        )
        tables = (
            nodes.neighbours,
            nodes.ends,
            nodes.groups,
            terms.factors,
            terms.slopes,
            emphasis,
            terms.floors,
        )
        system, unknown, step = (
            x.reshape(-1, len(nodes.degrees)) for x in (self.pooled, self.fields, self.step)
        )
        solver = anchor, nodes.degrees, tuple(nodes.links), stiffness, settings.iterations, SOLVED, step
        self.fields[...] = fields.numpy()
        for left in reversed(range(steps)):
            for array in (self.system, self.errors, step):
                array.fill(0)
            for call in self.spreading:
                call()
            for images in channels:
                kernels.sample_linear(0, rows, images, *sampling)
                for call in self.blurring:
                    call()
                self.warped -= settings.relight * self.mean
                kernels.accumulate(0, len(nodes.groups), warped, valid, *tables, self.system, self.errors)
            for call in self.pooling:
                call()
            kernels.conjugate_gradients(system, unknown, *solver)
            unknown += settings.overshoot * np.minimum(
                np.maximum(step, -settings.longest_step), settings.longest_step
            )
            if left and is_short(self.step, self.pooled, settings.settled):
                break
        return torch.from_numpy(self.fields.copy()), self.errors.sum(0)


def plan(nodes: PixelNodes, count: int, degree: int, relight_blur: float, system_blur: float) -> Plan:
    """Each thread has its own."""
    if not hasattr(_threads, "plans"):
        _threads.plans = lru_cache(32)(Plan)
    found: Plan = _threads.plans(nodes, count, degree, relight_blur, system_blur)
    return found
