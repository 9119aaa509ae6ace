"""A gzipped file of any other format, read only. It is unpacked to a temporary folder while in use."""

import gzip
import shutil
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from tsiwarp._description.description import Template
from tsiwarp._description.mesh import Mesh
from tsiwarp._errors import InputError
from tsiwarp._formats.format import Format
from tsiwarp._formats.handles import kept_open
from tsiwarp._formats.part import Part, Request
from tsiwarp._formats.registry import by_content, open_file


class _Unpacked:
    def __init__(self, path: Path, request: Request) -> None:
        self.folder = TemporaryDirectory(prefix="tsiwarp-")
        inner = Path(self.folder.name, path.stem if path.suffix.lower() == ".gz" else path.name)
        with gzip.open(path) as packed, inner.open("wb") as file:
            shutil.copyfileobj(packed, file)
        if (entry := by_content(inner)) and entry.module == "gzipped":
            raise InputError(f"{path} is gzipped twice. Unpack it once.")
        try:
            self.parts = open_file(inner, request)
        except InputError as error:
            raise InputError(str(error).replace(str(inner), str(path))) from None


def _load(path: Path, request: Request, number: int, keys: Sequence[str], index: int) -> list[np.ndarray]:
    with kept_open(_Unpacked, path, request) as unpacked:
        return list(unpacked.parts[number].load(keys, index))


def _template(path: Path, request: Request, number: int) -> Template:
    with kept_open(_Unpacked, path, request) as unpacked:
        template: Template = unpacked.parts[number].template()
        return template


def _mesh(path: Path, request: Request, number: int, index: int) -> Mesh:
    with kept_open(_Unpacked, path, request) as unpacked:
        mesh: Mesh = unpacked.parts[number].mesh(index)
        return mesh


class Gzipped(Format):
    options = ("--field", "--select", "--time-axis")

    def open(self, path: Path, request: Request) -> list[Part]:
        unpacked = _Unpacked(path, request)
        with unpacked.folder:
            return [
                replace(
                    part,
                    path=path,
                    name=path.name if part.name == part.path.name else part.name,
                    load=partial(_load, path, request, number),
                    template=part.template and partial(_template, path, request, number),
                    mesh=part.mesh and partial(_mesh, path, request, number),
                    companions=(),
                )
                for number, part in enumerate(unpacked.parts)
            ]


FORMAT = Gzipped()
