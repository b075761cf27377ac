"""From a path to a `Source`: recognize the file, read its header, and check its size."""

import io
import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from segfcm._io import format_table, memory
from segfcm._io.source import FileProblem, Source, decoding


@dataclass(frozen=True)
class Input:
    """A file, the `slices` of a DICOM series in the folder `path`, or the `data` of a pipe."""

    path: Path
    slices: tuple[Path, ...] = ()
    data: bytes | None = None


@contextmanager
def opened(given: Input, axes: str | None = None) -> Iterator[Source]:
    """The input's header. Its pixels can be loaded until the context ends."""
    with ExitStack() as stack:
        with decoding():
            source = _header(given, stack)
        yield source.with_axes(axes) if axes else source


def _header(given: Input, stack: ExitStack) -> Source:
    if given.slices:
        from segfcm._io.formats import dicom

        return dicom.read_series(given.slices)
    if given.data is None and given.path.is_dir():
        if not format_table.is_zarr(given.path):
            raise FileProblem("it is a folder with no image that can be read; check the path")
        format_table.require_large_extra("zarr")
        from segfcm._io import stores

        return stores.read(given.path)
    file: IO[bytes] = given.path.open("rb") if given.data is None else io.BytesIO(given.data)
    stack.enter_context(file)
    if not (head := file.read(format_table.HEAD)):
        raise FileProblem("it is empty; copy or save it again")
    if not (known := format_table.recognize(head)):
        raise FileProblem("it is not an image that segfcm reads; save it as PNG, TIFF or NIfTI")
    file.seek(0)
    return known.read(file)


def memory_for(source: Source, classes: int) -> int:
    """There are never more classes than pixels, or than values that a pixel can have."""
    pixels, channels, size = math.prod(source.extent), source.size("c"), source.dtype.itemsize
    classes = min(classes, pixels, 256 ** min(channels * size, 3))
    return memory.needed(pixels, channels, size, classes)


def check_memory(source: Source, classes: int, limit: int | None) -> None:
    need = memory_for(source, classes)
    if need > (limit := limit or memory.machine_memory()):
        way = "-o NAME.zarr" if source.lazy else "a TIFF or .npy copy and -o NAME.zarr"
        raise FileProblem(
            f"its {' x '.join(map(str, source.shape))} pixels need {memory.spoken_size(need)} of "
            f"memory, and the limit is {memory.spoken_size(limit)}; raise --max-memory, or work "
            f"block by block with {way}"
        )
