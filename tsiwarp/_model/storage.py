"""Saved models: one safetensors file, written as a stream. `docs/saved-models.md` gives the format."""

import glob
import json
import os
import struct
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from math import prod
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch
from safetensors import SafetensorError, safe_open

from tsiwarp._core.boundary import parse_boundary
from tsiwarp._errors import InputError
from tsiwarp._files.atomic import check_target, fingerprint, replacing
from tsiwarp._files.sequence import Sequence
from tsiwarp._formats.layout import Layout, check_size
from tsiwarp._formats.part import Part
from tsiwarp._methods.protocol import Arrays
from tsiwarp._model.domain import Domain
from tsiwarp._model.engine import Engine
from tsiwarp._model.inputs import Grid
from tsiwarp._model.recipe import Recipe, describe_method, restore_method
from tsiwarp._trust.alignment import Scores

VERSION = 1
WINDOW = "window."
Table = dict[str, dict[str, Any]]


def _header(engine: Engine, extrapolate: bool) -> dict[str, Any]:
    return {
        "version": VERSION,
        "method": describe_method(engine.recipe.method),
        "layout": asdict(engine.recipe.layout),
        "boundary": engine.recipe.edges,
        "names": engine.grid.names,
        "extrapolate": extrapolate,
    }


def identity(engine: Engine, *more: Any) -> str:
    """For frames from files: changes whenever the files or the settings do."""
    return fingerprint(
        engine.frames._identity(), _header(engine, False), engine.grid.parameters(), engine.recipe.mask, *more
    )


def _start(file: BinaryIO, engine: Engine, extrapolate: bool, sample: Arrays) -> None:
    """Write the header, and all that needs no fit."""
    frames, grid, recipe = engine.frames, engine.grid, engine.recipe
    arrays = {"parameters": grid.parameters()} | ({} if recipe.mask is None else {"mask": recipe.mask})
    shapes = {name: (array.dtype, array.shape) for name, array in arrays.items()}
    shapes["frames"] = (np.dtype(recipe.layout.dtype), (grid.index.size, *recipe.layout.shape))
    shapes |= {
        WINDOW + name: (np.dtype("f4"), (engine.domain.window_count, *value.shape))
        for name, value in sample.items()
    }
    table: Table = {}
    offset = 0
    for name, (dtype, shape) in sorted(shapes.items(), key=lambda item: -item[1][0].itemsize):
        code = "BOOL" if dtype.kind == "b" else f"{dtype.kind.upper()}{8 * dtype.itemsize}"
        table[name] = {
            "dtype": code,
            "shape": shape,
            "data_offsets": [offset, offset := offset + dtype.itemsize * prod(shape)],
        }
    text = json.dumps(
        {"__metadata__": {"tsiwarp": json.dumps(_header(engine, extrapolate))}, **table}
    ).encode()
    text += b" " * (-len(text) % 8)
    file.write(struct.pack("<Q", len(text)) + text)
    for name, array in arrays.items():
        _put(file, name, 0, array)
    for i in range(grid.index.size):
        frame = frames[i].detach().cpu().numpy() if isinstance(frames, torch.Tensor) else frames[i]
        _put(file, "frames", i, np.asarray(frame, recipe.layout.dtype))


def _put(file: BinaryIO, name: str, row: int, values: np.ndarray) -> None:
    file.seek(0)
    (size,) = struct.unpack("<Q", file.read(8))
    start = json.loads(file.read(size))[name]["data_offsets"][0]
    file.seek(8 + size + start + row * values.nbytes)
    file.write(values.astype(values.dtype.newbyteorder("<"), copy=False).tobytes())


def _fill(file: BinaryIO, engine: Engine, extrapolate: bool, done: int, executor: Any) -> Iterator[int]:
    """Write the windows from `done` on, and yield how many are finished after each."""
    if not engine.domain.window_count:
        _start(file, engine, extrapolate, {})
    for row, learned in enumerate(engine.learn(range(done, engine.domain.window_count), executor), done):
        if row == 0:
            _start(file, engine, extrapolate, learned)
        for name, value in learned.items():
            _put(file, WINDOW + name, row, value)
        yield row + 1


def write(path: str | os.PathLike[str], engine: Engine, extrapolate: bool) -> None:
    inputs = getattr(engine.frames, "_inputs", ())
    check_target(Path(path), [file for file in inputs if file.suffix != ".safetensors"])
    with replacing(Path(path)) as temporary, temporary.open("w+b") as file:
        for _ in _fill(file, engine, extrapolate, 0, None):
            pass


def write_resumably(target: Path, engine: Engine, executor: Any) -> Iterator[int]:
    """Yields the count of finished windows, first at the start.

    An interrupted draft stays hidden beside the target, with a tally of one byte for each window.
    """
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{target.name}.{identity(engine)}.draft")
    tally = draft.with_suffix(".tally")
    for stale in target.parent.glob(f".{glob.escape(target.name)}.{'[0-9a-f]' * 16}.*"):
        if stale not in (draft, tally):
            stale.unlink()
    done = tally.stat().st_size if tally.exists() and draft.exists() else 0
    yield done
    with (
        draft.open("r+b" if done else "w+b") as file,
        tally.open("ab" if done else "wb", buffering=0) as marks,
    ):
        for count in _fill(file, engine, False, done, executor):
            file.flush()
            os.fsync(file.fileno())
            marks.write(b".")
            yield count
    draft.replace(target)
    tally.unlink()


class _Saved(Mapping[int, Arrays]):
    """The rows of an open file. It stays open, so a model outlives the file's name."""

    def __init__(self, path: Path) -> None:
        self.path, self.file = path, safe_open(path, "numpy")
        self.names = [name for name in self.file.keys() if name.startswith(WINDOW)]  # noqa: SIM118

    def __reduce__(self) -> tuple[Any, ...]:
        return _Saved, (self.path,)

    def row(self, name: str, index: int) -> np.ndarray:
        return np.array(self.file.get_slice(name)[index : index + 1][0])

    def frame(self, index: int) -> np.ndarray:
        return self.row("frames", index)

    def __len__(self) -> int:
        return self.file.get_slice(self.names[0]).get_shape()[0] if self.names else 0

    def __iter__(self) -> Iterator[int]:
        return iter(range(len(self)))

    def __getitem__(self, key: int) -> Arrays:
        learned = {name.removeprefix(WINDOW): self.row(name, key) for name in self.names}
        if not all(np.isfinite(value).all() for name, value in learned.items() if name != "scores"):
            raise InputError(
                f"{self.path} is damaged: a fit in it is not finite. Make it again with `tsiwarp fit`."
            )
        return learned


def read(path: str | os.PathLike[str], device: torch.device) -> tuple[Engine, bool]:
    source = Path(path)
    if not source.is_file():
        raise InputError(f"There is no file {source}. Check the path.")
    try:
        saved = _Saved(source.resolve())
        metadata = saved.file.metadata() or {}
    except (SafetensorError, OSError) as error:
        raise InputError(
            f"{source} is cut off, or is not a safetensors file ({error}). Make it again with `tsiwarp fit`."
        ) from None
    if "tsiwarp" not in metadata:
        raise InputError(
            f"{source} is a safetensors file, but not a tsiwarp model. Make one with `tsiwarp fit`."
        )
    try:
        header = json.loads(metadata["tsiwarp"])
        if header["version"] <= VERSION:
            return _restore(saved, header, device), header["extrapolate"]
    except (SafetensorError, LookupError, TypeError, ValueError) as error:
        raise InputError(f"{source} is damaged ({error}). Make it again with `tsiwarp fit`.") from None
    raise InputError(
        f"{source} has format version {header['version']}, newer than this tsiwarp's {VERSION}. "
        "Upgrade tsiwarp."
    )


def _restore(saved: _Saved, header: dict[str, Any], device: torch.device) -> Engine:
    layout = Layout(**header["layout"] | {"shape": tuple(header["layout"]["shape"])})
    count, *shape = saved.file.get_slice("frames").get_shape()
    check_size(str(saved.path), count, layout)
    parameters = saved.file.get_tensor("parameters")
    grid = Grid.of(parameters, count, header["names"])
    mask = saved.file.get_tensor("mask") if "mask" in saved.file.keys() else None  # noqa: SIM118
    recipe = Recipe(
        restore_method(header["method"]),
        layout,
        parse_boundary(header["boundary"], len(layout.spatial)),
        mask,
        device,
    )
    if (
        tuple(shape) != layout.shape
        or len(saved) != Domain(grid, recipe.method, False).window_count
        or (mask is not None and mask.shape != layout.spatial)
    ):
        raise ValueError("its arrays do not match its header")
    if len(saved):
        _check_window(saved[0], header["method"]["name"], layout)
    part = Part(saved.path, saved.path.name, count, layout, saved.frame)
    times = parameters[:, 0] if parameters.shape[1] == 1 else parameters
    frames = Sequence(
        [(part, i) for i in range(count)], layout, times, "the saved model", [saved.path], grid.names
    )
    return Engine(frames, grid, recipe, saved)


def _check_window(learned: Arrays, method: str, layout: Layout) -> None:
    """The fused kernels trust their shapes, so a file's must be right."""
    dims = len(layout.spatial)
    ranks = (
        {"fields": dims + 2, "distrust": dims, "smooth": dims, "heed": dims + 1, "drift": dims + 1}
        if method == "local"
        else {"coefficients": 1}
    )
    ranks |= {"scores": 1} | ({"noise": dims} if "noise" in learned else {})
    wrong = any(learned[name].ndim != rank or not learned[name].size for name, rank in ranks.items())
    if method == "local":
        wrong |= len(learned["drift"]) != layout.channels
        wrong |= learned["fields"].shape[:2] not in [(1, dims), (2, dims)] or len(learned["heed"]) != 2
    if wrong or len(learned["scores"]) != len(Scores._fields):
        raise ValueError("its fits have the wrong shape")
