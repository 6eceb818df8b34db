"""The optional libraries that draw figures."""

import contextlib
from collections.abc import Iterator

from hushcast.errors import HushcastError


@contextlib.contextmanager
def needing_figures(what: str) -> Iterator[None]:
    """Turn a failed import into advice."""
    try:
        yield
    except ModuleNotFoundError as error:
        package = str(error.name).partition(".")[0]
        raise HushcastError(f"{what} needs {package}; run: pip install 'hushcast[figures]'") from None
