"""From a path to a `Source` as the user describes it, and the memory that it needs."""

import io
import math
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import IO

import numpy as np

from segfcm._io import orientation, stacks
from segfcm._io.formats import (
    HEAD,
    READABLE,
    arrays,
    head_of,
    is_zarr,
    read_by_plugin,
    recognize,
    require_large_extra,
    split_name,
)
from segfcm._io.options import ReadOptions, Spacing
from segfcm._io.source import GIVEN, FileProblem, Source, decoding

_LINKING = (".hdr", ".hdr.gz", ".mhd", ".nhdr", ".h5", ".hdf5", ".hdf", ".nxs")
_MASK_SIDECAR = ".msk"  # GDAL's


_OF_THE_OLD_SIZE = ("nifti_header", "tiff_resolution", "dpi", "mrc_header")


_UNITS = "KMGTPE"
_SAMPLED_PIXELS = 1 << 14
_TILE_SIDE, _TILE_BYTES = 208, 48  # of a volume's tile with a wide halo, and for each of its voxels
_NETWORK_BYTES, _WINDOW_BYTES = 400_000_000, 200_000_000  # weights and kept features; one thread


@dataclass(frozen=True)
class Input:
    """A file, or an array in it as `FILE/NAME`.

    Attributes:
        slices: The files of a DICOM series in the folder `path`.
        data: What came through a pipe.
        page: One page of a TIFF file, or one scene, from 1.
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

    @property
    def address(self) -> Path:
        """With the number of its scene."""
        return self.path / str(self.page) if self.page else self.path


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
def opened(given: Input, reading: ReadOptions | None = None) -> Iterator[Source]:
    """The input's header. Its pixels can be loaded until the context ends."""
    reading = reading or ReadOptions()
    with ExitStack() as stack:
        with decoding():
            source = orientation.with_true_depth(_header(given, reading, stack))
        if reading.axes and not given.parts:
            source = source.with_axes(reading.axes)
        if reading.channels:
            source = with_picked_channels(source, reading.channels)
        yield with_spacing(source, reading.spacing) if reading.spacing else source


def _header(given: Input, reading: ReadOptions, stack: ExitStack) -> Source:
    if given.parts:
        each = ReadOptions(reading.axes, raw=reading.raw)
        openers = [partial(opened, part, each) for part in given.parts]
        return stacks.join([part.path for part in given.parts], openers, given.join, stack)
    if given.slices:
        from segfcm._io.formats.dicom import read_files

        return read_files(given.slices)
    if given.data is None and given.path.is_dir():
        if not is_zarr(given.path):
            raise FileProblem("it is a folder with no image that can be read; check the path")
        require_large_extra("zarr")
        from segfcm._io.formats.stores import read_store

        return read_store(given.path)
    path, member = split_member(given.path) if given.data is None else (given.path, None)
    if given.data is None and path.exists() and not path.is_file():
        raise FileProblem("it is a pipe or a device; save it as a file first")
    file: IO[bytes] = path.open("rb") if given.data is None else io.BytesIO(given.data)
    stack.enter_context(file)
    if not (head := file.read(HEAD)):
        raise FileProblem("it is empty; copy or save it again")
    file.seek(0)
    suffix = split_name(path)[1]
    if reading.raw and suffix not in READABLE:
        return arrays.read_raw(file, reading.raw)
    if not (known := recognize(head, suffix)):
        return read_by_plugin(file, suffix)
    scenes = known.scenes(file) if known.scenes and not given.page else 0
    file.seek(0)
    part = (
        int(member) if member and member in map(str, range(1, scenes + 1)) else member or given.page
    )
    if isinstance(part, str) and not known.members:
        raise FileProblem(f"{path} is a file, and holds no {member}; check the path")
    source = known.read(file, part) if part else known.read(file)
    if scenes > 1 and not part:
        said = f"only one of its {scenes} scenes is used; name another as {path.name}/2"
        source = replace(source, warnings=(*source.warnings, said))
    if given.data is None and (sidecar := Path(f"{path}{_MASK_SIDECAR}")).is_file():
        mask = _header(Input(sidecar), ReadOptions(), stack)
        if mask.extent == source.extent:
            return replace(source, mask=mask, files=(*source.files, sidecar))
    return source


def opened_beside(
    path: Path, like: Source, reading: ReadOptions | None = None
) -> AbstractContextManager[Source]:
    """A mask or the like. For a volume or a time series, it may be a folder of slices."""
    join = "z" if like.size("z") > 1 else "t" if like.size("t") > 1 else ""
    if not (join and path.is_dir()) or is_zarr(path):
        return opened(Input(path), reading)
    files = stacks.in_order([file for file in path.iterdir() if file.name[0] != "."])
    kinds = {file: recognize(head_of(file)) for file in files}
    if slices := tuple(file for file, kind in kinds.items() if kind and kind.name == "DICOM"):
        return opened(Input(path, slices), reading)
    parts = tuple(Input(file) for file, kind in kinds.items() if kind)
    return opened(Input(path, parts=parts, join=join), reading)


def check_memory(source: Source, limit: int | None, need: int | None = None) -> None:
    """Refuse a file for which so many bytes are needed; by default, those for reading it."""
    if need is None:
        need = needed_for_pixels(
            math.prod(source.extent), source.size("c"), source.dtype.itemsize, 0
        )
    limit = limit or machine_memory()
    if need > limit:
        way = "-o NAME.zarr" if source.lazy else "a TIFF or .npy copy and -o NAME.zarr"
        raise FileProblem(
            f"its {' x '.join(map(str, source.shape))} pixels need {spoken_size(need)} of "
            f"memory, and the limit is {spoken_size(limit)}; raise --max-memory, or work "
            f"block by block with {way}"
        )


def with_picked_channels(source: Source, words: Sequence[str]) -> Source:
    """A name wins over a position. What is asked for is data, even if the file calls it alpha."""
    chosen = tuple(dict.fromkeys(_positions(source, words)))
    alphas = () if set(chosen) & set(source.alphas) else source.alphas
    return replace(source, chosen=chosen, alphas=alphas)


def _positions(source: Source, words: Sequence[str]) -> Iterator[int]:
    names = [name.casefold() for name in source.channel_names]
    for word in words:
        if names.count(word.casefold()) == 1:
            yield names.index(word.casefold())
        elif found := re.fullmatch(r"([1-9]\d{0,5})(?:-([1-9]\d{0,5}))?", word):
            first, last = sorted((int(found[1]), int(found[2] or found[1])))
            yield from range(first - 1, last)
        else:
            known = f", or one of {', '.join(source.channel_names[:20])}" if names else ""
            raise FileProblem(f"no one channel is called {word}; give a position from 1{known}")


def with_spacing(source: Source, given: Spacing) -> Source:
    """The place and the directions stay. With no sizes, only the unit goes."""
    if source.is_map:  # its only warnings are about the size that it gives
        source = replace(source, warnings=())
    if not given.sizes:
        kept = {k: v for k, v in source.geometry.items() if k not in ("tiff_resolution", "dpi")}
        return replace(source, unit=None, geometry=kept, size_origin=GIVEN)
    axes = "zyx"[3 - max(source.ndim, len(given.sizes)) :]
    if len(given.sizes) not in (1, len(axes)):
        raise FileProblem("it is a volume; give --spacing one size, or three for z, y and x")
    spacing = dict(zip(axes, given.sizes * len(axes), strict=False))
    geometry = {k: v for k, v in source.geometry.items() if k not in _OF_THE_OLD_SIZE}
    if "affine" in geometry:
        geometry["affine"] = affine = source.affine(given.unit)
        for axis, size in spacing.items():
            column = affine[:3, "xyz".index(axis)]
            column *= size / (np.linalg.norm(column) or 1)
    return replace(source, spacing=spacing, unit=given.unit, geometry=geometry, size_origin=GIVEN)


@cache
def machine_memory() -> int:
    """The machine's memory, or the limit of the container or the process where that is lower."""
    try:
        limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    except (AttributeError, ValueError):
        import psutil

        limits = [psutil.virtual_memory().total]
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def parse_size(text: str) -> int:
    """Bytes, from text such as `500M` or `1.5GiB`."""
    found = re.fullmatch(rf"(\d+\.?\d*|\.\d+) ?([{_UNITS}]?)(I?B)?", text.strip().upper())
    if not found or not (size := int(float(found[1]) * 1024 ** (" " + _UNITS).find(found[2]))):
        raise ValueError(text)
    return size


def spoken_size(size: float) -> str:
    power = min(int(math.log2(max(size, 1)) // 10), len(_UNITS))
    return f"{size / 1024**power:.1f} {_UNITS[power - 1]}iB" if power else f"{size:.0f} bytes"


def needed_for_pixels(pixels: int, channels: int, itemsize: int, classes: int) -> int:
    """Peak bytes: the decoded image twice, three float32 copies, memberships, masks and labels.

    Estimates make three more copies of a sample, which counts where there are many channels.
    """
    samples = 12 * channels * min(pixels, _SAMPLED_PIXELS)
    return pixels * (channels * (2 * itemsize + 12) + 4 * classes + 6) + samples


def needed_for_priors(pixels: int, maps: int, itemsize: int) -> int:
    """Further bytes: the maps as they are read, stacked and cropped, and their float32 costs."""
    return pixels * maps * (2 * itemsize + 4)


def needed_for_features(extent: Sequence[int], threads: int) -> int:
    """Further bytes where each thread works out ridges or learned features in a tile."""
    tile = math.prod(min(size, _TILE_SIDE) for size in extent[1:])
    return _TILE_BYTES * min(threads * tile, 2 * math.prod(extent))


def needed_for_networks(threads: int) -> int:
    return _NETWORK_BYTES + threads * _WINDOW_BYTES


def needed_for_nearness(pixels: int, classes: int) -> int:
    """Further bytes on a marked image: its marks, its edges, and each class's distances."""
    return pixels * (8 + classes)
