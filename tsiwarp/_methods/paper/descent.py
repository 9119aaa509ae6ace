"""Train the paper's transforms with a torch loop: Adam on a pyramid, or the subgradient rule."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import pairwise
from math import ceil, cos, pi, prod
from typing import NamedTuple

import torch
from torch import Tensor, nn

from tsiwarp._core.modes import plain_torch
from tsiwarp._errors import InputError
from tsiwarp._methods.objective import sup_l1
from tsiwarp._methods.paper.interpolant import Interpolant, Picture, Snapshot, resized, samples, unit_grid
from tsiwarp._methods.paper.polynomial import Composition

COARSEST = 24  # pixels along the longest axis of the first level
FINEST = 30_000  # pixels in the last level; more do not move a low-degree polynomial
STEP_IN_PIXELS = 0.25  # Adam's first step on each level
ADAM_FLOOR = 0.05  # share of the steepest first slope below which Adam stops scaling slopes up
STEP_DECAY = 0.1  # the paper's beta
Snapshots = Mapping[float, Snapshot]


class Training(NamedTuple):
    """The training `error` of the iterate that was kept, and the `history` of every step's."""

    error: float
    history: list[float]


def _error(model: Interpolant, training: Snapshots, points: Tensor) -> Callable[[], Tensor]:
    targets = {t: frame(points).detach() for t, frame in (training or model.snapshots).items()}
    if training:
        return lambda: sup_l1([model(t, points) - target for t, target in targets.items()])
    pairs = [(t, eta) for t in targets for eta in targets if t != eta]
    return lambda: sup_l1([model.transformed(t, eta, points) - targets[t] for t, eta in pairs])


def _descend(
    model: nn.Module, error: Callable[[], Tensor], optimiser: str, steps: int, rate: float
) -> Training:
    parameters = [p for p in model.parameters() if p.requires_grad]
    adam = optimiser == "adam"
    stepper = torch.optim.Adam(parameters, rate) if adam else torch.optim.SGD(parameters, rate)
    history, least, best = [], float("inf"), parameters
    for k in range(steps + 1):
        loss = error()
        if not loss.isfinite():
            raise FloatingPointError(
                f"The fit diverged at step {k}. Lower the rate, or check the snapshots for NaN."
            )
        history.append(loss.item())
        if history[-1] < least:
            least, best = history[-1], [nn.Parameter(p.detach().clone()) for p in parameters]
        stepper.zero_grad()
        loss.backward(inputs=parameters)
        stepper.param_groups[0]["lr"] = rate * (
            cos(pi / 2 * k / (steps + 1)) ** 2 if adam else (k + 1) ** -STEP_DECAY
        )
        # Without this floor, Adam strides along directions that hardly matter, such as a front's own.
        if k == 0:
            steepest = max(float(p.grad.abs().max()) for p in parameters if p.grad is not None and p.numel())
            stepper.param_groups[0]["eps"] = ADAM_FLOOR * steepest + 1e-12
        stepper.step()
    with torch.no_grad():
        for parameter, value in zip(parameters, best, strict=True):
            parameter.copy_(value)
    return Training(least, history)


def _levels(pictures: Sequence[Picture], pyramid: bool) -> Iterator[list[Picture]]:
    full = samples(pictures[0])[0].shape[1:]
    shapes = [tuple(full)]
    while max(shapes[-1]) > COARSEST:
        shapes.append(tuple(max(min(size, 4), ceil(size / 2)) for size in shapes[-1]))
    shapes = [shape for shape in shapes if prod(shape) <= FINEST]
    for shape in reversed(shapes if pyramid else shapes[:1]):
        yield [resized(picture, shape) for picture in pictures]


@plain_torch()
@torch.enable_grad()
def train(
    model: Interpolant,
    training: Snapshots,
    *,
    points: Tensor | None = None,
    optimiser: str = "adam",
    steps: int = 100,
    rate: float | None = None,
    pyramid: bool = True,
) -> Training:
    """Minimise the sup, over the training frames, of the L1 error. The model keeps the best iterate.

    Parameters
    ----------
    training : {t: function}
        The training frames. If there are none, each snapshot is predicted from each other one.
    points : (M, D) tensor, optional
        Where the error is measured. Needed unless all frames are `Picture`s, which use their pixels.
    optimiser : {"adam", "subgradient"}
        The second is the paper's rule: steps of `rate / (k + 1)^0.1` against the gradient.
    steps : int
        Steps on each level.
    rate : float, optional
        The first step size: a quarter of a pixel for Adam on pictures, and otherwise 1e-3.
    pyramid : bool
        Whether Adam works through smaller copies of `Picture`s first.
    """
    if optimiser not in ("adam", "subgradient"):
        raise InputError(f"Unknown optimiser {optimiser!r}. Use 'adam' or 'subgradient'.")
    if not training and len(model.snapshots) < 2:
        raise InputError("One snapshot needs at least one training frame.")
    if points is not None:
        return _descend(model, _error(model, training, points), optimiser, steps, rate or 1e-3)
    snapshots, history = model.snapshots, []
    pictures = [frame for frame in (*snapshots.values(), *training.values()) if isinstance(frame, Picture)]
    if len(pictures) < len(snapshots) + len(training):
        raise InputError("Snapshots that are functions need `points` at which to measure the error.")
    try:
        for level in _levels(pictures, pyramid and optimiser == "adam"):
            values = samples(level[0])[0]
            holes = torch.cat([samples(picture)[1] for picture in level]).any(0).flatten()
            grid = unit_grid(values.shape[1:], values)
            model.snapshots = dict(zip(snapshots, level, strict=False))
            error = _error(
                model,
                dict(zip(training, level[len(snapshots) :], strict=True)),
                grid if holes.all() else grid[~holes],
            )
            usual = STEP_IN_PIXELS / max(values.shape[1:]) if optimiser == "adam" else 1e-3
            result = _descend(model, error, optimiser, steps, rate or usual)
            history += result.history
    finally:
        model.snapshots = snapshots
    return Training(result.error, history)


def chain(
    frames: Sequence[Snapshot],
    transform: Callable[[], nn.Module],
    *,
    points: Tensor | None = None,
    steps: int = 100,
    rate: float | None = None,
) -> Composition:
    """A long move made of short ones: `frames[0](x + move(x))` resembles `frames[-1](x)`.

    Each short move between neighbours is a fresh `transform()`, trained as in `train`. They are
    in `move.moves`, from the last pair of frames to the first.
    """
    moves = []
    for source, target in pairwise(frames):
        model = Interpolant({0.0: source}, lambda nu, eta: transform(), nodes=[1.0])
        train(model, {1.0: target}, points=points, steps=steps, rate=rate)
        moves.append(model.transforms[0])
    return Composition(moves[::-1])
