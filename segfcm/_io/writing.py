"""From an array to a file that lines up with an input."""

from pathlib import Path

from segfcm._io.atomic import atomic_write
from segfcm._io.format_table import WRITERS, split_name
from segfcm._io.source import Output


def write(path: Path, output: Output) -> None:
    """Write in the format that the path's suffix names."""
    with atomic_write(path) as file:
        WRITERS[split_name(path)[1]](file, output)
