"""Fit the networks in `tsiwarp/_methods/local/choice.json` on the sequences that choose the constants."""

import json
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import foam
import meshes
import numpy as np
import sequences
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

from tsiwarp._formats.vtk.datasets import contents
from tsiwarp._methods.frames import Frames
from tsiwarp._methods.local import choice, symptoms
from tsiwarp._methods.local.method import OPTIONAL, Local
from tsiwarp._methods.local.settings import PRESETS
from tsiwarp._methods.protocol import interval_times
from tsiwarp._space.mesh.cache import mesh_space
from tsiwarp._space.pixels import pixels
from tsiwarp._space.space import Space
from tsiwarp._trust import estimate
from tsiwarp._trust.alignment import Scores

KEPT = 384  # values of each withheld frame, drawn by the size of their errors
HIDDEN = {"blend": 32, "error": 16}
STEPS, BATCH = 3000, 48
LOSING = 2.0  # how much more an error counts where it exceeds a simple rival's
TIED = (0, 3)  # the same, for each of the averaged networks, for windows that warping hardly changes
JITTER = 0.25  # of the evidence about a whole window, so that no sequence can be told by it


class Samples(NamedTuple):
    """Of one window, with the values along the last axis. They are scaled to keep the frame's means."""

    local: Tensor
    overall: Tensor
    lean: Tensor
    allowed: Tensor
    terms: Tensor  # the warped linear blend's error, and what each candidate at full weight adds
    symptoms: Tensor
    rival: Tensor  # the mean error of the best of a cubic spline and the linear blends, plain and warped
    scale: Tensor  # the mean error of the best candidate
    importance: Tensor


def _spied(method: Local, frames: Frames, left: int) -> tuple[dict[str, Tensor], tuple]:
    def neutral(evidence: choice.Evidence, allowed: list[bool]) -> tuple[choice.Weights, Tensor]:
        zero = torch.zeros_like(evidence.lean)
        return choice.Weights(*[zero] * 6), zero.repeat(symptoms.COUNT, *[1] * zero.ndim)

    with mock.patch.object(choice, "choose", side_effect=neutral) as spy:
        return method.train(frames, left), spy.call_args.args


def _window(method: Local, frames: Frames, left: int, t: float, truth: Tensor, importance: float) -> Samples:
    learned, (evidence, allowed) = _spied(method, frames, left)
    space, time, one = frames.space, torch.tensor(t, dtype=torch.float64), torch.ones_like(evidence.lean)
    learned |= dict.fromkeys(OPTIONAL, 0 * one)
    chosen, nodes = method.snapshots(frames, left), interval_times(frames.times, left)
    motion = method.motion(frames, left, method.unpack(frames, left, learned), time)
    warped, valid = space.displace(frames.values[chosen], *motion, space.prepare(frames.values[chosen]))

    def error(possible: bool = True, **forced: Tensor) -> Tensor:
        unpacked = method.unpack(frames, left, learned | (forced if possible else {}))
        return frames.restore(method.blend(frames, left, unpacked, time, warped, valid)) - truth

    base, plain = error(), error(plain_weight=one)
    sides = [error(allowed[k], neighbour_weight=torch.stack([one * (1 - k), one * k])) - base for k in (0, 1)]
    cubic = (error(plain_weight=one, cubic_weight=one) - plain) if allowed[3] else 0 * base
    noise, polynomial = error(allowed[4], noise_weight=one) - base, error(allowed[5], polynomial_weight=one)
    terms = torch.stack([base, *sides, plain, cubic, noise, polynomial]).flatten(1)

    first, s, signs = left - chosen.start, interval_times(frames.times, left, time), []
    for c, values in enumerate(frames.values.unbind(1)):
        own = warped[:, c], valid[:, 0], frames.times[chosen], first, (s + 0.5).float()
        aligned = estimate.from_pair(*own, Scores(*learned["scores"].tolist()), space)
        signs.append(
            torch.stack(
                [*symptoms.of_channel(space, values, left, nodes, s, warped[first : first + 2, c], aligned)]
            )
        )
    found = torch.stack(signs, 1).flatten(1)

    candidates = torch.stack([base, plain, plain + cubic, polynomial]).flatten(1).abs()
    spread = torch.cat([candidates, found[[0, 2]], found[[1, 4]].sqrt() * found[0].sqrt()])
    sizes = (spread / (spread.mean(1, keepdim=True) + 1e-30)).mean(0) + 1e-3
    drawn = torch.multinomial(sizes, KEPT, replacement=True)
    factor, places = sizes.mean() / sizes[drawn], drawn % space.size
    dense = space.resample(torch.cat([evidence.local, evidence.lean[None]])).flatten(1)[:, places]
    spline = np.abs(CubicSpline(frames.times, frames.raw.numpy())(t) - truth.numpy()).mean()
    return Samples(
        dense[:-1], evidence.overall, dense[-1], torch.tensor(allowed).float(), terms[:, drawn] * factor,
        found[:, drawn] * factor, candidates[:2].mean(1).min().clamp(max=float(spline)),
        candidates.mean(1).min(), torch.tensor(importance),
    )  # fmt: skip


def _variants(count: int, interval: int, turn: int) -> Iterator[tuple[str, list[int], float]]:
    """The preset, the frames that are given, and how much the window counts."""
    everything, pair = list(range(count)), [interval, interval + 1]
    yield "default", everything, 1.0
    yield [
        ("default", pair, 0.6),
        ("fast", everything, 0.6),
        ("default", everything[max(interval - 1, 0) :][:3], 0.4),
        ("default", [k for k in everything if k != (interval + 2) % count or k in pair], 0.4),
        ("fast", pair if turn % 2 else everything, 0.4),
    ][turn % 5]


def _case(
    space: Space, values: Tensor, times: np.ndarray, truths: Tensor, queries: np.ndarray, turn: int
) -> list[Samples]:
    torch.manual_seed(turn)
    found = []
    for i, (t, truth) in enumerate(zip(queries.tolist(), truths, strict=True)):
        for preset, given, importance in _variants(len(times), int(times.searchsorted(t)) - 1, turn + i):
            method = Local(PRESETS[preset] if space.has_specks else PRESETS[preset].on_mesh())
            span = method.span(times[given], int(times[given].searchsorted(t)) - 1)
            members = [given[k] for k in span.members]
            frames = Frames(values[members], times[members].tolist(), None, space)
            found.append(_window(method, frames, span.left, t, truth, importance))
    # A window that is far easier than the others of its sequence does not count as much.
    typical = torch.stack([window.scale for window in found if window.importance == 1]).mean()
    unit = typical + 2e-5 * (values.max() - values.min())
    return [
        one._replace(
            terms=one.terms / unit,
            symptoms=one.symptoms / unit,
            rival=one.rival / unit,
            scale=one.scale / unit,
        )
        for one in found
    ]


def _on_pixels(turn: int, case: sequences.Case) -> list[Samples]:
    given, truth = (torch.from_numpy(x.astype(np.float32)) for x in (case.frames, case.truth))
    given, truth = (
        x[:, None] if case.channel_axis is None else x.movedim(-1, 1).contiguous() for x in (given, truth)
    )
    space = pixels(tuple(given.shape[2:]), (("open", "open"),) * case.dims)
    return _case(space, given, case.times, truth, case.queries, turn)


def _on_mesh(turn: int, name: str) -> list[Samples]:
    found = []
    for case in meshes.cases({name: foam.RUNS[name]}) if name in foam.RUNS else meshes.on_triangles(name):
        space = mesh_space(contents(case.mesh).mesh, "cells")
        given, truth = (space.gather(torch.from_numpy(x).transpose(1, 2)) for x in (case.frames, case.truth))
        found += _case(space, given, case.times, truth, case.truth_times, turn := turn + 1)
    return found


def collect() -> Samples:
    cases, names = list(sequences.choosing()), [*foam.RUNS, *meshes.TRIANGULATED]
    with ProcessPoolExecutor(2) as pool:
        runs = pool.map(_on_mesh, range(len(names)), names), pool.map(_on_pixels, range(len(cases)), cases)
        windows = [window for results in runs for result in results for window in result]
    return Samples(*(torch.stack(column).float() for column in zip(*windows, strict=True)))


def weights(network: choice.Network, data: Samples) -> choice.Weights:
    return choice.weights_from(network(data.local, data.overall), data.lean, data.allowed)


def blend_errors(w: choice.Weights, data: Samples) -> Tensor:
    base, before, after, plain, cubic, noise, polynomial = data.terms.unbind(1)
    error = torch.lerp(base + w.before * before + w.after * after, plain + w.cubic * cubic, w.plain)
    return torch.lerp(error + w.noise * noise, polynomial, w.polynomial).abs()


def train(data: Samples, name: str, blend: choice.Network | None = None, tied: float = 0) -> choice.Network:
    """The blend has the least log error. The estimate has the least squared log ratio to that blend's."""
    torch.manual_seed(0)
    hidden, outputs = HIDDEN[name], symptoms.COUNT if blend else 6
    shapes = [
        (hidden, data.local.shape[1]),
        (hidden, data.overall.shape[1]),
        (hidden,),
        (outputs, hidden),
        (outputs,),
    ]
    network = choice.Network(*(torch.nn.Parameter(0.1 * torch.randn(shape)) for shape in shapes))
    network.offset.data += -1.5 if blend else torch.tensor([0, 0.5, -1, 0, -1, -2])
    optimiser = torch.optim.Adam(network)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.02, STEPS)
    chosen = weights(blend, data) if blend else None
    warped, plain = data.terms[:, [0, 3]].abs().mean(2).T
    importance = data.importance * (1 + tied * ((warped / plain).log().abs() < 0.3))
    for _ in range(STEPS):
        rows = torch.multinomial(importance, BATCH)
        batch = Samples(*(column[rows] for column in data))
        batch = batch._replace(overall=batch.overall + JITTER * torch.randn(batch.overall.shape))
        if chosen is None:
            error, floor = blend_errors(weights(network, batch), batch).mean(1), 0.3 + 0.3 * batch.scale
            loss = (error + floor).log() + LOSING * ((error + floor) / (batch.rival + floor)).log().relu()
        else:
            own = choice.Weights(*(weight[rows] for weight in chosen))
            factors = choice.error_factors(network(batch.local, batch.overall), batch.local, own)
            made, true = (factors * batch.symptoms).sum(1) + 0.01, blend_errors(own, batch) + 0.01
            sizes, shares = made.mean(1) + 0.03, true / true.sum(1, keepdim=True)
            misses = (sizes / (true.mean(1) + 0.03)).log()
            loss = misses**2 + 0.3 * misses**4 - 0.3 * (shares * (made / sizes[:, None]).log()).sum(1)
        decay = (
            1e-4 * (network.local.square().sum() + network.output.square().sum())
            + 1e-3 * network.overall.square().sum()
        )
        optimiser.zero_grad()
        (loss.mean() + decay).backward()
        torch.nn.utils.clip_grad_norm_(network, 1.0)
        optimiser.step()
        schedule.step()
    return choice.Network(*(part.detach() for part in network))


def averaged(members: list[choice.Network]) -> choice.Network:
    """One network with the mean of their logits, which errs less than each by chance."""
    local, overall, bias, output, offset = zip(*members, strict=True)
    return choice.Network(
        *map(torch.cat, (local, overall, bias)),
        torch.cat(output, 1) / len(members),
        sum(offset) / len(members),
    )


def write(networks: dict[str, choice.Network]) -> None:
    stored = {
        name: {part: values.double().round(decimals=3).tolist() for part, values in network._asdict().items()}
        for name, network in networks.items()
    }
    Path(choice.__file__).with_suffix(".json").write_text(json.dumps(stored).replace("], ", "],\n") + "\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    data = collect()
    blend = averaged([train(data, "blend", tied=tied) for tied in TIED])
    write({"blend": blend, "error": train(data, "error", blend)})
