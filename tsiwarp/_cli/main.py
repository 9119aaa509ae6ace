"""The `tsiwarp` command: its subcommands, and how every failure ends."""

import gc
import signal
import sys
from contextlib import suppress
from types import FrameType

import click

from tsiwarp import __version__
from tsiwarp._cli import console
from tsiwarp._cli.evaluate import evaluate
from tsiwarp._cli.fit import fit
from tsiwarp._cli.info import info
from tsiwarp._cli.paraview import paraview
from tsiwarp._cli.reconstruct import reconstruct
from tsiwarp._cli.upsample import upsample
from tsiwarp._errors import InputError, describe_failure
from tsiwarp._process import keeping_interrupts

BAD_INPUT, FAILURE, INTERRUPTED = 2, 1, 130


@click.group(
    commands=[reconstruct, upsample, fit, evaluate, info, paraview],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="tsiwarp")
def tsiwarp() -> None:
    """Reconstruct the frames between frames that show moving shocks and fronts."""


def _terminate(number: int, frame: FrameType | None) -> None:
    raise KeyboardInterrupt  # so that a batch system's SIGTERM cleans up as Ctrl-C does


def run(arguments: list[str] | None = None) -> int:
    """Run a command and return its exit status."""
    try:
        with console.reporting(), keeping_interrupts():
            tsiwarp.main(arguments, "tsiwarp", standalone_mode=False)
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except (click.Abort, KeyboardInterrupt):
        console.fail("Interrupted.")
        return INTERRUPTED
    except Exception as error:
        console.fail(describe_failure(error))
        return BAD_INPUT if isinstance(error, InputError) else FAILURE
    return 0


def main(arguments: list[str] | None = None) -> None:
    with suppress(ValueError):  # only the main thread may
        signal.signal(signal.SIGTERM, _terminate)
    gc.set_threshold(100_000)  # importing torch and Numba makes many objects and little garbage
    status = run(arguments)
    gc.freeze()  # and sweeping them at exit would take a fifth of a short run
    sys.exit(status)
