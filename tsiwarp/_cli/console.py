"""Notes, warnings and progress, all on standard error."""

import logging
import shutil
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import click
from tqdm import tqdm

from tsiwarp._errors import ALIKE, TsiwarpWarning, without_numbers


@dataclass
class _State:
    quiet: bool = False
    warnings: dict[str, None] = field(default_factory=dict)
    kinds: Counter[str] = field(default_factory=Counter)


state = _State()


def printable(text: str) -> str:
    """Names may hold control characters, which a terminal would obey."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def _say(text: str) -> None:
    tqdm.write(printable(text), sys.stderr)


def note(text: str) -> None:
    if not state.quiet:
        _say(text)


def fail(text: str) -> None:
    _say(f"Error: {text}")


@contextmanager
def progress(unit: str) -> Iterator[Callable[[int, int], None]]:
    """Takes (done, total), and shows it on a terminal. tqdm alone draws nothing on one without a size."""
    columns, rows = shutil.get_terminal_size()
    with tqdm(
        total=0, unit=unit, leave=False, disable=state.quiet or None, ncols=columns - 1, nrows=rows
    ) as bar:

        def show(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        yield show


def result(path: object) -> None:
    with tqdm.external_write_mode():
        click.echo(path)


def _show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    text = str(message)
    if issubclass(category, TsiwarpWarning) and text not in state.warnings:
        state.warnings[text] = None
        state.kinds[kind := without_numbers(text)] += 1
        if state.kinds[kind] <= ALIKE:
            _say(f"Warning: {text}")


class _Notes(logging.Handler):
    last = ""

    def emit(self, record: logging.LogRecord) -> None:
        if record.name == "tsiwarp" and (text := record.getMessage()) != self.last:
            note(text)
            self.last = text


@contextmanager
def reporting() -> Iterator[None]:
    """Show our warnings as plain lines. What libraries log of a bad file, our own error says better."""
    state.quiet, state.warnings, state.kinds = False, {}, Counter()
    logging.root.addHandler(handler := _Notes())
    level = (logger := logging.getLogger("tsiwarp")).level
    logger.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", TsiwarpWarning)
            warnings.showwarning = _show_warning
            yield
    finally:
        logging.root.removeHandler(handler)
        logger.setLevel(level)
        if hidden := sum(max(count - ALIKE, 0) for count in state.kinds.values()):
            _say(f"Warning: {hidden} more like these. `tsiwarp evaluate --report` lists them all.")
