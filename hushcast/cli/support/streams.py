"""Output that may be lost: a reader that has gone, or a full disk, must not end the work that it tells of."""

import io
import os
import sys
from typing import Any, Literal, TextIO


class Forgiving(io.FileIO):
    """Drops the bytes that cannot be written, and tries the next ones again."""

    def __init__(self, stream: TextIO) -> None:
        super().__init__(stream.fileno(), "w", closefd=False)
        self._stream = stream  # which may own the descriptor
        self._error: OSError | None = None

    def write(self, data: Any, /) -> int:
        try:
            return os.write(self.fileno(), data)
        except OSError as error:
            self._error = error.with_traceback(None)
            return len(data)

    def take_loss(self) -> OSError | None:
        """Why output was lost since the last call, if any was. A reader that has left misses nothing."""
        error = self._error
        self._error = None
        return None if isinstance(error, BrokenPipeError) else error


def make_forgiving(name: Literal["stdout", "stderr"]) -> Forgiving:
    """From now on, writing to this standard stream never fails."""
    stream: TextIO = getattr(sys, name)
    file = Forgiving(stream)
    text = io.TextIOWrapper(io.BufferedWriter(file), stream.encoding, stream.errors, line_buffering=True)
    setattr(sys, name, text)
    return file
