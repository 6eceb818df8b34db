"""The optional libraries that spread trials and draw figures."""

import contextlib
from collections.abc import Iterator

from hushcast.errors import HushcastError
from hushcast.packages import install_command

# They are named one by one, since pip would also try to add a solver and `raptorq` for the extra itself.
_FIGURES = ("joblib>=1.4", "matplotlib>=3.9")


@contextlib.contextmanager
def needing_figures(what: str) -> Iterator[None]:
    """Turn a failed import into advice."""
    try:
        yield
    except ModuleNotFoundError as error:
        package = str(error.name).partition(".")[0]
        raise HushcastError(
            f"{what} needs {package}; to add hushcast[figures], run: {install_command(*_FIGURES)}"
        ) from None
