"""Progress in a terminal."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from daskrp.engine.progress import Progress, listening


@contextmanager
def progress_bar(quiet: bool) -> Iterator[None]:
    """Draw the opening of files and the current pass, if standard error is a terminal."""
    if quiet or not sys.stderr.isatty():
        yield
        return
    from rich import progress as bars  # workers import this package too, and have no use for it
    from rich.console import Console

    columns = (
        bars.SpinnerColumn(),
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeElapsedColumn(),
    )
    with bars.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("opening", total=None)

        def draw(now: Progress) -> None:
            if not now.done:
                bar.reset(
                    task,
                    total=now.total,
                    description=f"pass {now.number}: {now.label}" if now.number else "opening",
                )
            bar.update(task, completed=now.done, refresh=now.done == now.total)

        with listening(draw):
            yield
