"""From a path to a `Source`: recognize the file, read its header, and check its size."""

import io
import math
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import IO

from segfcm._io import fallback, format_table, memory, orientation, overrides, stacks
from segfcm._io.choices import Reading
from segfcm._io.formats import arrays
from segfcm._io.source import FileProblem, Source, decoding

_LINKING = (".hdr", ".hdr.gz", ".mhd", ".nhdr", ".h5", ".hdf5", ".hdf", ".nxs")
_MASK_SIDECAR = ".msk"  # GDAL's


@dataclass(frozen=True)
class Input:
    """A file, or an array in it as `FILE/NAME`.

    Attributes:
        slices: The files of a DICOM series in the folder `path`.
        data: What came through a pipe.
        page: One page of a TIFF file, from 1.
        parts: Inputs that are joined along the axis `join`.
    """

    path: Path
    slices: tuple[Path, ...] = ()
    data: bytes | None = None
    page: int | None = None
    parts: tuple["Input", ...] = ()
    join: str = ""

    @property
    def files(self) -> list[Path]:
        """Those that it names."""
        of_parts = [path for part in self.parts for path in part.files]
        return of_parts or list(self.slices) or [split_member(self.path)[0]]

    def absolute(self) -> "Input":
        slices = tuple(path.absolute() for path in self.slices)
        parts = tuple(part.absolute() for part in self.parts)
        return replace(self, path=self.path.absolute(), slices=slices, parts=parts)


def split_member(path: Path) -> tuple[Path, str | None]:
    """A path that goes on inside a file, as that file and the rest."""
    if not os.path.lexists(path):
        for above in filter(os.path.isfile, path.parents):
            return above, path.relative_to(above).as_posix()
    return path, None


def all_files(given: Input) -> list[Path]:
    """Those that it names, and those in which their headers say that the pixels are."""
    found = list(given.files)
    for path in () if given.slices else given.files:
        name = path.name.lower()
        has_mask = os.path.exists(f"{path}{_MASK_SIDECAR}")
        if name.endswith(_LINKING) or ".ome.tif" in name or has_mask:
            named = [
                each.path for each in (given, *given.parts) if split_member(each.path)[0] == path
            ]
            with suppress(FileProblem), opened(Input(next(iter(named), path))) as source:
                found += source.files
    return found


@contextmanager
def opened(given: Input, reading: Reading | None = None) -> Iterator[Source]:
    """The input's header. Its pixels can be loaded until the context ends."""
    reading = reading or Reading()
    with ExitStack() as stack:
        with decoding():
            source = orientation.with_true_depth(_header(given, reading, stack))
        if reading.axes and not given.parts:
            source = source.with_axes(reading.axes)
        if reading.channels:
            source = overrides.with_channels(source, reading.channels)
        yield overrides.with_spacing(source, reading.spacing) if reading.spacing else source


def _header(given: Input, reading: Reading, stack: ExitStack) -> Source:
    if given.parts:
        each = Reading(reading.axes, raw=reading.raw)
        openers = [partial(opened, part, each) for part in given.parts]
        return stacks.join([part.path for part in given.parts], openers, given.join, stack)
    if given.slices:
        from segfcm._io.dicom import series

        return series.read_files(given.slices)
    if given.data is None and given.path.is_dir():
        if not format_table.is_zarr(given.path):
            raise FileProblem("it is a folder with no image that can be read; check the path")
        format_table.require_large_extra("zarr")
        from segfcm._io.stores import reader

        return reader.read(given.path)
    path, member = split_member(given.path) if given.data is None else (given.path, None)
    if given.data is None and path.exists() and not path.is_file():
        raise FileProblem("it is a pipe or a device; save it as a file first")
    file: IO[bytes] = path.open("rb") if given.data is None else io.BytesIO(given.data)
    stack.enter_context(file)
    if not (head := file.read(format_table.HEAD)):
        raise FileProblem("it is empty; copy or save it again")
    file.seek(0)
    suffix = format_table.split_name(path)[1]
    if reading.raw and suffix not in format_table.READABLE:
        return arrays.read_raw(file, reading.raw)
    if not (known := format_table.recognize(head, suffix)):
        return fallback.read(file, suffix)
    if member and not known.members:
        raise FileProblem(f"{path} is a file, and holds no {member}; check the path")
    source = known.read(file, member or given.page) if member or given.page else known.read(file)
    if given.data is None and (sidecar := Path(f"{path}{_MASK_SIDECAR}")).is_file():
        mask = _header(Input(sidecar), Reading(), stack)
        if mask.extent == source.extent:
            return replace(source, mask=mask, files=(*source.files, sidecar))
    return source


def opened_beside(
    path: Path, like: Source, reading: Reading | None = None
) -> AbstractContextManager[Source]:
    """A mask or the like. For a volume or a time series, it may be a folder of slices."""
    join = "z" if like.size("z") > 1 else "t" if like.size("t") > 1 else ""
    if not (join and path.is_dir()) or format_table.is_zarr(path):
        return opened(Input(path), reading)
    files = stacks.in_order([file for file in path.iterdir() if file.name[0] != "."])
    kinds = {file: format_table.recognize(format_table.head_of(file)) for file in files}
    if slices := tuple(file for file, kind in kinds.items() if kind and kind.name == "DICOM"):
        return opened(Input(path, slices), reading)
    parts = tuple(Input(file) for file, kind in kinds.items() if kind)
    return opened(Input(path, parts=parts, join=join), reading)


def check_memory(source: Source, limit: int | None, need: int | None = None) -> None:
    """Refuse a file for which so many bytes are needed; by default, those for reading it."""
    if need is None:
        need = memory.needed(math.prod(source.extent), source.size("c"), source.dtype.itemsize, 0)
    limit = limit or memory.machine_memory()
    if need > limit:
        way = "-o NAME.zarr" if source.lazy else "a TIFF or .npy copy and -o NAME.zarr"
        raise FileProblem(
            f"its {' x '.join(map(str, source.shape))} pixels need {memory.spoken_size(need)} of "
            f"memory, and the limit is {memory.spoken_size(limit)}; raise --max-memory, or work "
            f"block by block with {way}"
        )
