"""The process that interpolates for ParaView. It answers on its output what it is asked on its input."""

import os
import sys
import threading
import warnings
from collections import Counter
from queue import SimpleQueue
from typing import IO

from tsiwarp._errors import ALIKE, TsiwarpWarning, describe_failure, require, without_numbers
from tsiwarp._paraview.plugin.wire import GREETING, PROTOCOL, Message, receive, send


class _Session:
    def __init__(self, message: Message) -> None:
        require("pyvista", "vtk")
        from tsiwarp._paraview.series import Series

        self.series, self._said, self._kinds = Series(message["times"]), set[str](), Counter[str]()

    def reply(self, message: Message) -> Message:
        from tsiwarp._paraview.snapshots import Missing

        if "snapshot" in message:
            self.series.snapshots.add(message["index"], message["snapshot"])
        try:
            return self.series.answer(message["query"])
        except Missing as missing:
            return {"missing": missing.index}

    def news(self, texts: list[str]) -> list[str]:
        """ParaView opens its message window for each, which would make playing a chore."""
        shown = []
        for text in dict.fromkeys(text for text in texts if text not in self._said):
            self._said.add(text)
            self._kinds[kind := without_numbers(text)] += 1
            if self._kinds[kind] <= ALIKE:
                shown.append(
                    text + " Further warnings like this are not shown." * (self._kinds[kind] == ALIKE)
                )
        return shown


def _reply(sessions: dict[str, _Session], message: Message) -> Message:
    name = message["session"]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TsiwarpWarning)
        try:
            if name not in sessions:
                sessions[name] = _Session(message)
            reply = sessions[name].reply(message)
        except Exception as error:
            reply = {"error": describe_failure(error)}
    texts = [str(own.message) for own in caught if issubclass(own.category, TsiwarpWarning)]
    return reply | {"warnings": sessions[name].news(texts) if name in sessions else texts}


def handle(sessions: dict[str, _Session], message: Message) -> Message | None:
    """Only a query has a reply."""
    for name in message["forget"]:
        sessions.pop(name, None)
    return _reply(sessions, message) if "query" in message else None


def _listen(pipe: IO[bytes], messages: SimpleQueue[Message]) -> None:
    """In a thread of its own, so that the end of ParaView also ends a fit."""
    try:
        while True:
            messages.put(receive(pipe))
    except EOFError:
        os._exit(0)
    except BaseException as error:
        print(repr(error), file=sys.stderr, flush=True)
        os._exit(1)


def main() -> None:
    sys.stdout.flush()
    with open(os.dup(0), "rb", 0) as questions, open(os.dup(1), "wb", 0) as answers:
        os.dup2(2, 1)  # what libraries print must not reach the plugin
        messages, sessions = SimpleQueue[Message](), dict[str, _Session]()
        threading.Thread(target=_listen, args=(questions, messages), daemon=True).start()
        answers.write(GREETING + PROTOCOL)
        while True:
            if reply := handle(sessions, messages.get()):
                send(answers, reply)


if __name__ == "__main__":
    main()
