"""The one worker of this ParaView: start it, talk to it, and say why it has gone."""

from __future__ import annotations

import os
import signal
import subprocess
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from tsiwarp._paraview.plugin.installation import INTERPRETER, SEARCH_PATHS
from tsiwarp._paraview.plugin.wire import GREETING, PROTOCOL, Message, receive, send

# ParaView's launchers point these at its own Python and libraries.
SEARCH_VARIABLES = ("PYTHONPATH", "PYTHONHOME", "LD_LIBRARY_PATH", "LD_PRELOAD", "DYLD_LIBRARY_PATH")
START_SECONDS = 60  # until it greets, which it does before it imports PyTorch
WRITE_AGAIN = "Write the plugin again with `tsiwarp paraview`, and restart ParaView."


class FilterError(Exception):
    """The message names the cause and the remedy."""


@contextmanager
def _without_sigpipe() -> Iterator[None]:
    """An embedded Python need not ignore that signal, and writing to a dead worker would end ParaView."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    blocked = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGPIPE])
    try:
        yield
    finally:
        if signal.SIGPIPE in signal.sigpending():
            signal.sigwait([signal.SIGPIPE])
        signal.pthread_sigmask(signal.SIG_SETMASK, blocked)


class Worker:
    """It ends when its input is closed, which the system does however ParaView ends."""

    _current: Worker | None = None

    def __init__(self) -> None:
        self.ended = self._busy = False
        self._forgotten: list[str] = []
        self._log = tempfile.TemporaryFile()  # noqa: SIM115 (it lasts as long as the process)
        inherited = {name: value for name, value in os.environ.items() if name not in SEARCH_VARIABLES}
        try:
            self._process: Any = subprocess.Popen(
                [INTERPRETER, "-P", "-m", "tsiwarp._paraview.worker"],
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._log,
                env={**inherited, **SEARCH_PATHS},
                start_new_session=True,  # Ctrl-C in a terminal is for ParaView
                creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            )
        except OSError as error:
            self._log.close()
            raise FilterError(
                f"Cannot start {INTERPRETER}, the Python that wrote this plugin: {error.strerror}. "
                + WRITE_AGAIN
            ) from None
        self._await_greeting()

    @classmethod
    def shared(cls) -> Worker:
        if cls._current is None or cls._current.ended:
            cls._current = cls()
        return cls._current

    def _await_greeting(self) -> None:
        """A site's start-up scripts may print before it."""
        timer = threading.Timer(START_SECONDS, self._kill)
        timer.start()
        try:
            line = next((line for line in self._process.stdout if GREETING in line), None)
        finally:
            timer.cancel()
        if line is None:
            raise FilterError(f"{INTERPRETER} does not run tsiwarp: {self._end()}. {WRITE_AGAIN}")
        if not line.endswith(GREETING + PROTOCOL):
            self._end()
            raise FilterError(f"This plugin is from another version of tsiwarp. {WRITE_AGAIN}")

    def _kill(self) -> None:
        """With its children, in case the interpreter is a script that starts the real one."""
        with suppress(OSError):
            if self._process.returncode is None and hasattr(os, "killpg"):
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.kill()

    def _end(self) -> str:
        """Returns how it went, with its last words."""
        self.ended = True
        self._process.stdin.close()
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(1)
        self._kill()
        status = self._process.wait()
        self._process.stdout.close()
        with self._log as log:
            log.seek(max(log.seek(0, os.SEEK_END) - 1000, 0))
            last = log.read().decode(errors="replace").strip().splitlines()[-1:]
        how = f"it got signal {-status}" if status < 0 else f"it ended with status {status}"
        return how + "".join(f" ({line.strip()})" for line in last)

    def _send(self, message: Message) -> None:
        with _without_sigpipe():
            send(self._process.stdin, message)

    def forget(self, session: str) -> None:
        """It has to wait if the garbage collector ends a filter in the middle of another's question."""
        self._forgotten.append(session)
        if not self._busy:
            with suppress(OSError):
                self._send({"forget": self._forgotten})

    def ask(self, message: Message) -> Message:
        forgotten, self._forgotten, self._busy = self._forgotten, [], True
        try:
            self._send({**message, "forget": forgotten})
            return receive(self._process.stdout)
        except (OSError, EOFError):
            raise FilterError(
                f"The worker died: {self._end()}. It may have run out of memory; if so, choose fewer arrays "
                "or a smaller part of the data. The next step starts a new one."
            ) from None
        except BaseException:  # half a message cannot be taken back
            self._end()
            raise
        finally:
            self._busy = False
