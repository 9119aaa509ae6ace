"""XDMF, through a copy of its XML in the dialect that VTK's XDMF 2 reader knows."""

import re
from pathlib import Path
from tempfile import TemporaryDirectory
from xml.sax.saxutils import escape, unescape

from tsiwarp._errors import InputError
from tsiwarp._formats.vtk.contents import Contents, contents
from tsiwarp._formats.vtk.library import new
from tsiwarp._formats.vtk.readers import Steps

SUFFIXES = (".xdmf", ".xmf")
_ITEM = re.compile(
    r"""(<Data(?:Item|Structure)\b[^>]*\bFormat\s*=\s*["'](HDF5?|H5|Binary)["'][^>]*>)([^<]*)(</\w+>)""", re.I
)
_INCLUDE = re.compile(r"""(<\w+:include\b[^>]*?\bhref\s*=\s*["'])([^"']+)""")
_DATASET = re.compile(r"(?:(?:FILE|CORE):)?(.*):([^:|]*)(?:\|(.*))?", re.DOTALL)
_ENTITY = re.compile(r"""<!ENTITY\s+(\w+)\s+["']([^"'<&]*)["']\s*>""")


def _text(path: Path) -> str:
    """Some FEniCS versions misspell XInclude's namespace with https."""
    text = re.sub(r"(?s)<!--.*?-->", "", path.read_text("utf-8", "replace"))
    if re.search(r"<!ENTITY[^>]*\b(SYSTEM|PUBLIC)\b", text):
        raise InputError(
            f"{path} takes text from other files by entities. Use xi:include, or name those files."
        )
    entities = dict(_ENTITY.findall(text))
    text = re.sub(r"&(\w+);", lambda match: entities.get(match[1], match[0]), text)
    return text.replace("https://www.w3.org/2001/XInclude", "http://www.w3.org/2001/XInclude")


def _target(match: re.Match[str]) -> tuple[str, str, str]:
    """Of a heavy item: its file, its dataset, and the slice of that."""
    given = unescape(match[3].strip())
    name, bar, cut = given.partition("|")
    if match[2].lower() == "binary" or not (found := _DATASET.fullmatch(name)):
        return given, "", ""
    return found[1].strip(), "/" + found[2].strip().lstrip("/"), cut if bar else ""


def named_files(path: Path, seen: tuple[Path, ...] = ()) -> list[Path]:
    """The heavy files and the included ones."""
    text = _text(path)
    found = [
        path.parent / name for name in dict.fromkeys(_target(match)[0] for match in _ITEM.finditer(text))
    ]
    for file in dict.fromkeys(path.parent / unescape(match[2]) for match in _INCLUDE.finditer(text)):
        if file.resolve() in seen:
            raise InputError(f"{path} includes itself. Correct it.")
        found += [file, *(named_files(file, (*seen, path.resolve())) if file.is_file() else ())]
    return list(dict.fromkeys(found))


def _is_cut_off(path: Path) -> bool:
    """Whether an HDF5 file is shorter than its superblock says."""
    with path.open("rb") as file:
        head = file.read(64)
    if len(head) < 64 or not head.startswith(b"\x89HDF"):
        return len(head) < 64 and path.suffix.lower() in (".h5", ".hdf5")
    width, first = (head[13], 24 + 4 * head[8]) if head[8] < 2 else (head[9], 12)
    return int.from_bytes(head[first + 2 * width : first + 3 * width], "little") > path.stat().st_size


def _hyperslab(opening: str, source: str, cut: str) -> str:
    """XDMF 3 writes `start:stride:count:shape` after a dataset's name."""
    start, stride, count, shape = ([int(number) for number in part.split()] for part in cut.split(":"))
    size = re.search(r"""\bDimensions\s*=\s*["'][^"']*["']""", opening)
    if not size or not len(start) == len(stride) == len(count) == len(shape):
        raise ValueError(f"the slice {cut} does not fit its dataset")
    numbers, whole = " ".join(map(str, [*start, *stride, *count])), " ".join(map(str, shape))
    kinds = " ".join(re.findall(r"""\b(?:DataType|NumberType|Precision)\s*=\s*["'][^"']*["']""", opening))
    return (
        f'<DataItem ItemType="HyperSlab" {size[0]} {kinds}>'
        f'<DataItem Dimensions="3 {len(start)}" NumberType="Int" Precision="8" Format="XML">'
        f"{numbers}</DataItem>"
        f'<DataItem Dimensions="{whole}" {kinds} Format="HDF">{source}</DataItem></DataItem>'
    )


class Xdmf(Steps):
    def __init__(self, path: Path) -> None:
        for file in (files := named_files(path)):
            if not file.is_file():
                raise InputError(
                    f"{path} takes its mesh or its values from {file.name}, which is missing. Copy it too."
                )
            if _is_cut_off(file):
                raise InputError(f"{file} is cut off, or is still being written.")
        self.folder, self._names = TemporaryDirectory(prefix="tsiwarp-"), dict[Path, str]()
        super().__init__(Path(self.folder.name, self._copy(path)), new("IOXdmf2.vtkXdmfReader"))
        self.companions = files

    def _link(self, file: Path) -> str:
        """By a plain name beside the copy, since the library splits a path at its colons."""
        if file not in self._names:
            self._names[file] = f"{len(self._names)}.data"
            Path(self.folder.name, self._names[file]).symlink_to(file.absolute())
        return self._names[file]

    def _copy(self, path: Path) -> str:
        def item(match: re.Match[str]) -> str:
            name, dataset, cut = _target(match)
            link = self._link(path.parent / name)
            source = escape(f"{link}:{dataset}" if dataset else link)
            return _hyperslab(match[1], source, cut) if cut else match[1] + source + match[4]

        if path not in self._names:
            self._names[path] = name = f"{len(self._names)}.xdmf"
            text = _INCLUDE.sub(lambda m: m[1] + self._copy(path.parent / unescape(m[2])), _text(path))
            Path(self.folder.name, name).write_text(_ITEM.sub(item, text), "utf-8")
            times = set(re.findall(r"""<Time\b[^>]*\bValue\s*=\s*["']\s*([-+.\deE]+)""", text))
            self.stated = float(times.pop()) if len(times) == 1 else None
        return self._names[path]

    def read(self, step: int) -> Contents:
        found = contents(data := self.data(step), partitioned=not data.IsA("vtkDataSet"))
        return found._replace(time=self.stated) if found.time is None else found
