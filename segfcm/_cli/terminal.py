"""Lines, colors and progress. Text is never read as markup, and a pipe gets plain text."""

import os
import shlex
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import IO, Any

_bar: Any = None  # the progress display while it shows


def safe(text: object) -> str:
    """Users' text cannot move the cursor or start a line."""
    return "".join(
        char if char.isprintable() or char in "\xa0\u3000" else ascii(char)[1:-1]
        for char in str(text)
    )


def quoted(words: Sequence[str]) -> str:
    """A command as this system's shell takes it."""
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


def colorful(stream: IO[str]) -> bool:
    return stream.isatty() and not os.environ.get("NO_COLOR") and os.environ.get("TERM") != "dumb"


def say(line: str, style: str = "", stream: IO[str] | None = None) -> None:
    """Print one line, which is `safe` already, clear of any progress bar."""
    stream = stream or sys.stdout
    bar = _bar
    if style and colorful(stream):
        from rich.style import Style

        line = Style.parse(style).render(line)
    if bar and stream.isatty():
        bar.stop()
    print(line, file=stream, flush=True)


def complain(message: str) -> None:
    say(safe(f"error: {message}"), "red", sys.stderr)


def warn(message: str) -> None:
    say(safe(f"warning: {message}"), "yellow", sys.stderr)


def note(message: str) -> None:
    say(safe(message), "dim", sys.stderr)


def painted(text: str, color: Sequence[int], behind: Sequence[int] | None = None) -> str:
    from rich.color import Color, ColorSystem
    from rich.style import Style

    full = os.environ.get("COLORTERM") in ("truecolor", "24bit")
    style = Style(color=Color.from_rgb(*color), bgcolor=Color.from_rgb(*behind) if behind else None)
    return style.render(text, color_system=ColorSystem.TRUECOLOR if full else ColorSystem.EIGHT_BIT)


def aligned(cells: Sequence[str], widths: Sequence[int]) -> str:
    """A negative width aligns its cell to the right."""
    from rich.cells import cell_len

    gaps = [" " * (abs(width) - cell_len(cell)) for cell, width in zip(cells, widths, strict=True)]
    parts = (
        cell + gap if width > 0 else gap + cell
        for cell, gap, width in zip(cells, gaps, widths, strict=True)
    )
    return "  ".join(parts).rstrip()


def table(rows: Sequence[Sequence[str]], right: Sequence[int] = ()) -> list[str]:
    """Lines for rows of equal length, with the columns `right` aligned to the right."""
    widths = [
        max(map(len, column)) * (-1 if i in right else 1)
        for i, column in enumerate(zip(*rows, strict=True))
    ]
    return [aligned(row, widths) for row in rows]


class ProgressBar:
    """A bar on a terminal, once the work has taken a moment. No thread, so forks are safe."""

    def __init__(self, label: str, wanted: bool) -> None:
        self._label = label
        self._wanted = wanted and sys.stderr.isatty()
        self._due = time.monotonic() + 1

    def update(self, done: int, total: int) -> None:
        global _bar
        if not self._wanted or time.monotonic() < self._due:
            return
        if not _bar:
            from rich import console, progress

            _bar = progress.Progress(
                progress.TextColumn(self._label),
                progress.BarColumn(),
                progress.MofNCompleteColumn(),
                progress.TimeElapsedColumn(),
                console=console.Console(stderr=True),
                auto_refresh=False,
                transient=True,
                redirect_stdout=False,
                redirect_stderr=False,
            )
            _bar.add_task("")
        _bar.start()
        _bar.update(_bar.task_ids[0], completed=done, total=total, refresh=True)
        self._due = time.monotonic() + 0.1


@contextmanager
def working(label: str, quiet: bool) -> Iterator[ProgressBar]:
    """Show progress, and say so when compiling starts."""
    global _bar
    from segfcm._jit.jit import on_first_compilation

    def announce() -> None:
        if not quiet:
            note("Compiling for this machine. It takes some seconds, and only once.")

    try:
        with on_first_compilation(announce):
            yield ProgressBar(label, not quiet)
    finally:
        if _bar:
            _bar.stop()
        _bar = None
