"""The errors that hushcast raises on purpose. Each message is one line: the cause, then the cure."""


class HushcastError(Exception):
    """The base of all our errors."""


class InputError(HushcastError, ValueError):
    """The caller's mistake: a bad argument, file or ticket."""


class ProtocolError(HushcastError):
    """The peer's fault: it sent something malformed, unexpected or over a limit."""


class RefusedError(HushcastError):
    """One side will not deal with the other: a wrong key, a revoked ticket or a limit."""


class UnreachableError(HushcastError):
    """The peer cannot be reached, went away or fell silent. Trying again may help."""


class BusyError(UnreachableError):
    """The server has no room for another client at the moment."""


def printable(text: str) -> str:
    """Escape whatever a terminal or a log would act on, so that text from outside stays text."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def describe(error: OSError) -> str:
    """An operating system error as `path: reason`, without its number."""
    reason = error.strerror or str(error) or type(error).__name__
    return f"{error.filename}: {reason}" if error.filename else reason


def describe_fault(error: Exception) -> str:
    """Any error as one line for a log, also one that nobody foresaw."""
    if isinstance(error, MemoryError):
        return "out of memory"
    if isinstance(error, OSError):
        return printable(describe(error))
    return printable(str(error) if isinstance(error, HushcastError) else repr(error))
