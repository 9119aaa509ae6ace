"""The model of one filter's input, built as the commands build that of a series of files."""

from dataclasses import replace

import numpy as np

from tsiwarp._description.declared import Declared
from tsiwarp._description.field import POSITIONS
from tsiwarp._errors import InputError, some, warn
from tsiwarp._formats.part import Part
from tsiwarp._formats.vtk.annotations import array_name
from tsiwarp._model import engine
from tsiwarp._model.building import Options, from_source
from tsiwarp._model.datasets import parts_source
from tsiwarp._model.interpolator import Interpolator
from tsiwarp._paraview.plugin.wire import Message
from tsiwarp._paraview.results import changes
from tsiwarp._paraview.snapshots import Snapshots
from tsiwarp._paraview.unpacking import guarded

KEPT = 2**31  # bytes of fits for all arrays together, and again of ready windows


def _with_arrays(parts: list[Part], names: list[str]) -> list[Part]:
    """With those that are chosen, or with all."""
    if not names:
        return parts
    known = dict.fromkeys(array_name(own.key) for part in parts for own in part.fields if own.moves)
    if unknown := [name for name in names if guarded(name) not in known]:
        others = some((name for name in known if name != POSITIONS), 30) or "none"
        text = f"The input has no numbers named {some(unknown)}. Choose Arrays among: {others}."
        if unknown == names:
            raise InputError(text)
        warn(text)
    chosen = {*map(guarded, names), POSITIONS}
    return [
        replace(part, fields=tuple(f for f in part.fields if not f.moves or array_name(f.key) in chosen))
        for part in parts
    ]


class Series:
    def __init__(self, times: np.ndarray) -> None:
        self.snapshots = Snapshots(times)
        self._model: Interpolator | None = None
        self._settings: list[object] = []
        self._parts: list[Part] = []
        self._names: set[str] = set()  # of all arrays

    def _built(self, query: Message) -> Interpolator:
        parts = self.snapshots.parts()
        self._names = {array_name(key) for key in {key for part in parts for key in part.by_key}}
        self._parts = _with_arrays(parts, query["arrays"])
        model = from_source(
            parts_source(self._parts, self.snapshots.times, Declared()),
            Options(preset=query["preset"], conserve=query["conserve"]),
        )
        model.check_memory()
        for own in model.engines:
            own.keep(min(engine.KEPT, KEPT // len(model.engines)))
        return model

    def answer(self, query: Message) -> Message:
        """Raises `Missing` until it has the snapshots, and fits nothing twice meanwhile."""
        times = self.snapshots.times
        after = max(int(times.searchsorted(query["time"])), 1)
        self.snapshots.see([0, len(times) - 1, after - 1, after])
        settings = [self.snapshots.edition, query["arrays"], query["preset"], query["conserve"]]
        if not self._model or settings != self._settings:
            self._model = None  # its fits go before the new ones come
            self._model, self._settings = self._built(query), settings
        reply = self._result(self._model, query["time"], query["errors"])
        self.snapshots.release()
        return reply

    def _result(self, model: Interpolator, time: float, errors: bool) -> Message:
        times, domain = self.snapshots.times, model.lead.domain
        if not domain.covers(np.array([time])):  # no array exists on both sides of it
            return {"nearer": int(np.abs(times - time).argmin()), "changes": {}}
        point = model.points(time)[0][0].numpy()
        nearer = int(times.searchsorted(domain.parameters[domain.nearest(point)[0], 0]))
        given = self._parts[nearer].fields
        return {"nearer": nearer, "changes": changes(model, point, given, self._names, errors)}
