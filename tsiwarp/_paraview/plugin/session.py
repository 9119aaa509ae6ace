"""One filter's dealings with the worker, for as long as its input stays the same."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any
from uuid import uuid4

import numpy as np
from vtkmodules.vtkCommonCore import vtkOutputWindow

from tsiwarp._paraview.plugin.changes import deep_copy
from tsiwarp._paraview.plugin.connection import FilterError, Worker
from tsiwarp._paraview.plugin.packing import blocks_of, is_served, misfits, packed, without_known_cells
from tsiwarp._paraview.plugin.wire import Message

KEPT_KIB = 2**19  # of snapshots, beyond those that are always kept
ALWAYS_KEPT = 2
Read = Callable[[float], Any]  # gives the input's data at a time, or None if that fails


class _Unreadable(Exception):
    def __init__(self, index: int) -> None:
        self.index = index


class Session:
    def __init__(self, times: np.ndarray) -> None:
        self.times, self._name, self._warned = times, uuid4().hex, set[str]()
        self.unreadable: set[float] = set()  # times that are left out
        self._snapshots: dict[int, tuple[Any, int]] = {}  # with their sizes; the latest used is last
        self._worker: Worker | None = None
        self._sent: Message | None = None  # the last snapshot that this worker got

    def clear(self) -> None:
        """Free all that it holds, here and in the worker."""
        if self._worker and not self._worker.ended:
            self._worker.forget(self._name)
        self._name, self._snapshots, self._worker, self._sent = uuid4().hex, {}, None, None

    def _warn(self, text: str) -> None:
        if text not in self._warned:
            self._warned.add(text)
            vtkOutputWindow.GetInstance().DisplayWarningText(f"Tsiwarp: {text}\n")

    def _check(self, data: Any) -> None:
        blocks = [block for _, block in blocks_of(data)]
        odd = ", ".join(sorted({block.GetClassName() for block in blocks if not is_served(block)}))
        if odd and not any(map(is_served, blocks)):
            raise FilterError(
                f"Cannot interpolate a {odd}. Turn it into an image, a grid or polygons first, as Table To "
                "Points and Hyper Tree Grid To Unstructured Grid do."
            )
        if odd:
            self._warn(f"Blocks of the type {odd} are not interpolated, but taken from the nearer snapshot.")
        if names := ", ".join(
            sorted({name for own in filter(is_served, blocks) for _, name in misfits(own)})
        ):
            self._warn(
                f"The length of {names} does not match the mesh, so the values are taken from the nearer "
                "snapshot. Check the file, or try another reader."
            )

    def _snapshot(self, index: int, read: Read) -> Any:
        """A copy, since a source may fill the same arrays again."""
        if not (entry := self._snapshots.pop(index, None)):
            if (data := read(self.times[index])) is None:
                raise _Unreadable(index)
            self._check(data)
            entry = deep_copy(data), data.GetActualMemorySize()
        self._snapshots[index] = entry
        while len(kept := self._snapshots) > ALWAYS_KEPT and sum(n for _, n in kept.values()) > KEPT_KIB:
            del kept[next(iter(kept))]
        return entry[0]

    def _ask(self, query: Message, index: int | None = None, data: Any = None) -> Message:
        message: Message = {"session": self._name, "times": self.times, "query": query}
        if (worker := Worker.shared()) is not self._worker:
            self._worker, self._sent = worker, None
        if index is not None:
            previous, self._sent = self._sent, packed(data)
            message.update(index=index, snapshot=without_known_cells(self._sent, previous))
        reply = worker.ask(message)
        for text in reply["warnings"]:
            self._warn(text)
        if "error" in reply:
            raise FilterError(reply["error"])
        return reply

    def _result(self, time: float, options: Message, read: Read) -> tuple[Any, Message]:
        query = {"time": float(np.clip(np.nan_to_num(time), self.times[0], self.times[-1])), **options}
        if len(own := np.flatnonzero(self.times == query["time"])) and not options["errors"]:
            return self._snapshot(int(own[0]), read), {}
        reply = self._ask(query)
        while (index := reply.get("missing")) is not None:
            reply = self._ask(query, index, self._snapshot(index, read))
        return self._snapshot(reply["nearer"], read), reply["changes"]

    def _leave_out(self, index: int) -> None:
        """As the half-written last step of a solver that still runs."""
        time = self.times[index]
        if len(self.times) <= 2:
            raise FilterError(
                f"The input fails at t = {time:.15g}, which leaves one time step. Mend the files."
            )
        self._warn(
            f"Left out t = {time:.15g}, at which the input fails. Reload the files once they are whole."
        )
        self.clear()
        self.unreadable.add(time)
        self.times = np.delete(self.times, index)

    def result(self, time: float, options: Message, read: Read) -> tuple[Any, Message]:
        """The nearer snapshot, and the changes to it. Beyond their range it is the first or the last."""
        while True:
            try:
                return self._result(time, options, read)
            except _Unreadable as failure:
                self._leave_out(failure.index)
