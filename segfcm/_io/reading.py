"""From a path to pixels: recognize the file, check its size, decode it, line it up."""

import io
import math
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from segfcm._io import formats, memory
from segfcm._io.source import FileProblem, Source, to_canonical
from segfcm._measure.scoring import color_classes
from segfcm._prepare.lift import nonzero

Array = np.ndarray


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
        from segfcm._io import dicom

        return dicom.read_series(given.slices)
    if given.data is None and given.path.is_dir():
        if not formats.is_zarr(given.path):
            raise FileProblem("it is a folder with no image that can be read; check the path")
        return formats.zarr_module().read(given.path)
    file: IO[bytes] = given.path.open("rb") if given.data is None else io.BytesIO(given.data)
    stack.enter_context(file)
    if not (head := file.read(formats.HEAD)):
        raise FileProblem("it is empty; copy or save it again")
    if not (known := formats.recognize(head)):
        raise FileProblem("it is not an image that segfcm reads; save it as PNG, TIFF or NIfTI")
    file.seek(0)
    return known.read(file)


@contextmanager
def decoding() -> Iterator[None]:
    """Turn whatever a library raises at a bad file into a `FileProblem`."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (FileProblem, MemoryError):
        raise
    except FileNotFoundError as error:
        name = "it" if error.filename is None else Path(error.filename).name
        raise FileProblem(f"{name} does not exist; check the path") from None
    except PermissionError:
        raise FileProblem("it may not be read; check its permissions") from None
    except Exception as error:
        detail = " ".join(str(error).split())[:100]
        detail = "its header is broken" if "cannot identify" in detail else detail
        raise FileProblem(
            f"it is damaged or cut short ({detail or type(error).__name__}); copy or save it again"
        ) from None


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


def pixels(source: Source) -> tuple[Array, Array | None]:
    """Features (c, t, z, y, x), and the visible pixels if some are transparent."""
    with decoding():
        values, visible = source.develop(to_canonical(source.load(), source.axes))
    if len(values) == 3 and _is_gray(values[..., ::8, ::8]) and _is_gray(values):
        values = values[:1]
    return values, visible


def _is_gray(values: Array) -> bool:
    return all(np.array_equal(values[0], other, values.dtype.kind == "f") for other in values[1:])


def as_plane(values: Array, visible: Array | None, role: str) -> Array:
    """A `mask` as true or false; other files as one number for each class."""
    if role == "mask":
        inside = nonzero(values)
        return inside if visible is None else inside & visible
    classes = color_classes(np.moveaxis(values, 0, -1))
    return classes if visible is None else np.where(visible, classes, np.float64(-np.inf))


def aligned(source: Source, like: Source) -> Source:
    """A mask or truth that names no axes has those of the image, if it has its shape."""
    long = [(a, n) for a, n in zip(like.label_axes, like.label_shape, strict=True) if n > 1]
    fits = [n for n in source.shape if n > 1] == [n for _, n in long]
    unnamed = source.guess or source.extent != like.extent or "x" not in source.axes
    if fits and (unnamed or (like.geometry.get("voxel_order") and not source.geometry)):
        return source.with_axes("".join(a for a, _ in long)) if long else source
    return source


def check_extent(source: Source, extent: tuple[int, ...], like: Source) -> None:
    """One mask or truth may serve every time point."""
    if extent[1:] != like.extent[1:] or extent[0] not in (1, like.extent[0]):
        raise FileProblem(
            f"it has shape {source.label_shape}, but the image {like.label_shape}; "
            "give one of the image's shape"
        )


def companion(path: Path, role: str, like: Source, limit: int | None, notes: list[str]) -> Array:
    """A `mask` or `truth` as (t, z, y, x) of the image `like`. Warnings are added to `notes`."""
    with blamed_on(role, path), opened(Input(path)) as source:
        source = aligned(source, like)
        check_memory(source, 0, limit)
        plane = as_plane(*pixels(source), role)
        if "affine" in source.geometry and "affine" in like.geometry:
            from segfcm._io import medical

            plane, overlays = medical.reoriented(plane, source, like)
            if not overlays:
                notes.append(f"the {role} {path} has another affine; it is matched voxel by voxel")
        check_extent(source, plane.shape, like)
    return np.broadcast_to(plane, like.extent)


@contextmanager
def blamed_on(role: str, path: Path) -> Iterator[None]:
    try:
        yield
    except FileProblem as problem:
        raise FileProblem(f"the {role} {path}: {problem}") from None
