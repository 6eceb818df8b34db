"""Shows on a terminal what `get` or `sync` is doing: the stage that it is at, and a bar while it receives."""

import contextlib
import logging
import sys
from collections.abc import Callable, Iterator

from hushcast import stages


class _Stages(logging.Handler):
    """Passes on each stage that is announced."""

    def __init__(self, show: Callable[[str], None]) -> None:
        super().__init__()
        self._show = show

    def emit(self, record: logging.LogRecord) -> None:
        self._show(record.getMessage())


@contextlib.contextmanager
def progress_bar() -> Iterator[Callable[[int, int], None] | None]:
    """Show the display on a terminal, and give the function that moves its bar."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich import progress
    from rich.console import Console
    from rich.live import Live
    from rich.spinner import Spinner
    from rich.text import Text

    bar = progress.Progress(
        progress.TextColumn("receiving"),
        progress.BarColumn(),
        progress.DownloadColumn(),
        progress.TransferSpeedColumn(),
        progress.TimeRemainingColumn(),
    )
    task = bar.add_task("")
    spinner = Spinner("dots", "connecting")

    def show_stage(stage: str) -> None:
        spinner.update(text=Text(stage))
        live.update(spinner)

    def show_bytes(done: int, total: int) -> None:
        bar.update(task, completed=done, total=total)
        live.update(bar)

    with Live(spinner, console=Console(stderr=True), transient=True) as live, _listening(_Stages(show_stage)):
        yield show_bytes


@contextlib.contextmanager
def _listening(handler: logging.Handler) -> Iterator[None]:
    stages.log.propagate = False
    stages.log.setLevel(logging.DEBUG)
    stages.log.addHandler(handler)
    try:
        yield
    finally:
        stages.log.removeHandler(handler)
