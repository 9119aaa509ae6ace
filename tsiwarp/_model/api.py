"""The two ways to get a model: `fit` and `load`."""

import os
from typing import Any

import numpy as np
from torch import Tensor

from tsiwarp._core.boundary import Boundary, parse_boundary
from tsiwarp._core.modes import plain_torch
from tsiwarp._errors import InputError
from tsiwarp._files.sequence import Sequence
from tsiwarp._files.sources import read
from tsiwarp._formats.layout import check_size
from tsiwarp._methods.paper.polynomial import Degree
from tsiwarp._model import inputs, storage
from tsiwarp._model.engine import Engine
from tsiwarp._model.memory import check_memory
from tsiwarp._model.model import Model
from tsiwarp._model.recipe import Recipe, choose_method
from tsiwarp._model.scheduling import check_executor

COPY_UP_TO = 2**28  # bytes


@plain_torch()
def fit(
    frames: Any,
    times: Any = None,
    *,
    channel_axis: int | None = None,
    method: str = "local",
    preset: str = "default",
    boundary: Boundary = "open",
    mask: Any = None,
    extrapolate: bool = False,
    device: Any = None,
    executor: Any = None,
    snapshots: Any = None,
    degree: Degree | None = None,
    optimiser: str | None = None,
) -> Model:
    """Make a model that reconstructs the frames between `frames`.

    Parameters
    ----------
    frames : array or tensor `(N, *spatial)`, or the result of `read`
        One to three spatial axes, and perhaps one of channels. NaN means no data. An array
        above 256 MiB is not copied, so leave it unchanged while the model is in use.
    times : (N,) or (N, d), optional
        In any order and spacing; `d` parameters must fill a grid. The default is the sequence's
        own times, or 0, 1, 2, ...
    channel_axis : int, optional
        The axis of `frames` that holds channels. They share one motion, whatever their units.
    method : {"local", "paper"}
        Trajectories through neighbouring frames, or the paper's global polynomials.
    preset : {"default", "fast"}
        The second gives up some accuracy for speed.
    boundary : {"open", "wall", "periodic"}
        One word, or an entry for each spatial axis, where an entry may be a (low, high) pair.
    mask : boolean array of the spatial shape, optional
        True where pixels stay put: obstacles, labels, colour bars.
    extrapolate : bool
        Whether queries outside the frames' range are allowed.
    device : str or torch.device, optional
        Where to compute. The default is a tensor's own device, or the CPU.
    executor : concurrent.futures.Executor or Dask client, optional
        Fits all windows on it before returning. Without one, each is fitted when first needed.
    snapshots, degree, optimiser
        For `method="paper"`: the times of the frames to blend (the others train), the polynomial
        degree (3), and "adam" or "subgradient".

    Examples
    --------
    >>> import numpy as np
    >>> x = np.arange(100)
    >>> model = fit([np.tanh(x - 30 - 10 * t) for t in range(4)], [0, 1, 2, 3])
    >>> int(np.abs(model(1.5)).argmin())
    45
    """
    check_executor(executor)
    if isinstance(frames, (str, os.PathLike)):
        frames = read(frames)
    names = None
    if isinstance(frames, Sequence):
        layout = frames._layout if channel_axis is None else frames._layout.with_channel_axis(channel_axis)
        if times is None:
            times, names = frames.times, frames._names
        count = len(frames)
    else:
        frames = inputs.as_frames(frames)
        layout, count = inputs.layout_of(frames, channel_axis), frames.shape[0] if len(frames.shape) else 0
    if count < 2:
        raise InputError(
            f"Interpolation needs at least two frames, but there {'is only one' if count else 'are none'}. "
            "Add frames."
        )
    layout.check_axes()
    check_size("frames", count, layout)
    if executor is None:
        check_memory(layout)
    grid = inputs.Grid.of(inputs.numbers(np.arange(count) if times is None else times, "times"), count, names)
    dims = len(layout.spatial)
    recipe = Recipe(
        choose_method(method, preset, grid, dims, snapshots, degree, optimiser),
        layout,
        parse_boundary(boundary, dims),
        inputs.as_mask(mask, layout),
        inputs.as_device(device or (frames.device if isinstance(frames, Tensor) else "cpu")),
    )
    # The fit is lazy and callers reuse their buffers, so the model takes a copy if it can afford one.
    if isinstance(frames, Tensor) or type(frames) is np.ndarray:
        frames = (
            frames
            if frames.nbytes > COPY_UP_TO
            else frames.clone()
            if isinstance(frames, Tensor)
            else frames.copy()
        )
    engine = Engine(frames, grid, recipe)
    if executor is not None:
        engine.prefit(range(engine.domain.window_count), executor)
    return Model(engine, bool(extrapolate))


@plain_torch()
def load(path: str | os.PathLike[str], *, device: Any = None) -> Model:
    """Open a model that `Model.save` or `tsiwarp fit` wrote. It needs no other file."""
    engine, extrapolate = storage.read(path, inputs.as_device(device or "cpu"))
    check_memory(engine.recipe.layout)
    return Model(engine, extrapolate)
