"""TIFF, with its ImageJ, OME and GeoTIFF metadata."""

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import IO, Any

import numpy as np

from segfcm._io.source import STAMP, FileProblem, Format, Source, as_stored
from segfcm._io.tiff_writer import write

Array = np.ndarray
Develop = Callable[[Array], tuple[Array, Array | None]]
# Orientation, then GeoTIFF's pixel scale, tie points, transformation, keys, numbers and text.
_CARRIED_TAGS = (274, 33550, 33922, 34264, 34735, 34736, 34737)
_NO_DATA, _PALETTE = 42113, 3
_MM_PER_UNIT = {2: 25.4, 3: 10.0, 4: 1.0, 5: 0.001}
_MICRONS = {"micron": "µm", "microns": "µm", "um": "µm", "\\u00B5m": "µm", "μm": "µm"}


def read(file: IO[bytes]) -> Source:
    import tifffile

    with _complaints_raised():
        tiff = tifffile.TiffFile(file)
        parts = [series for series in tiff.series if not series.keyframe.is_reduced] or tiff.series
    if not parts:
        raise EOFError("it has no image")
    series = max(parts, key=lambda part: part.size)
    page, shape, letters = series.keyframe, series.shape, series.axes
    alike = [part for part in parts if (part.shape, part.dtype) == (shape, series.dtype)]
    # Pages that were written one by one can each be a series of their own.
    stacked = len(alike) > 1 and not tiff.is_ome and set(letters) <= set("YXS")
    if stacked:
        shape, letters = (len(alike), *shape), "I" + letters
    used = alike if stacked else [series]
    left_out = len(parts) - len(used)

    def load() -> Array:
        _check_whole(tiff, used)
        with _complaints_raised():
            arrays = [part.asarray(maxworkers=1) for part in used]
        return np.stack(arrays) if stacked else arrays[0]

    def lazy() -> Any:
        import zarr

        _check_whole(tiff, used)
        arrays = [zarr.open(part.aszarr(level=0, maxworkers=1), mode="r") for part in used]
        return _Stack(arrays) if stacked else arrays[0]

    axes, guess = _axes(letters, shape)
    if series.kind == "shaped" and letters == "SYX" and "axes" not in tiff.shaped_metadata[0]:
        guess = "its planes are marked as colors"
    spacing, unit = _spacing(tiff, page)
    tags = [tag for code in _CARRIED_TAGS if (tag := page.tags.get(code))]
    stamp, _, record = page.software.partition(": ")
    source = Source(
        shape,
        series.dtype,
        axes,
        load,
        lazy,
        _developer(tiff, page),
        guess,
        spacing,
        unit,
        {
            "tiff_flavor": series.kind,
            "tiff_resolution": (page.resolution, page.resolutionunit),
            "tiff_tags": [(tag.code, tag.dtype, tag.count, tag.value, True) for tag in tags],
        },
        (f"only its largest image is used; it holds {left_out} more",) * bool(left_out),
        record if stamp == STAMP else None,
    )
    if (colors := _color_table(tiff, page)) is None:
        return source
    return replace(source, palette=(colors.T, replace(source, develop=as_stored)))


def _axes(letters: str, shape: tuple[int, ...]) -> tuple[str, str | None]:
    """Unnamed axes are z, then channels, then time, from the innermost outward."""
    known = {"X": "x", "Y": "y", "Z": "z", "T": "t", "C": "c", "S": "c", "E": "c", "H": "c"}
    spare = [axis for axis in "zc" if axis not in map(known.get, letters)]
    axes, guess = "", None
    for letter, size in zip(letters[::-1], shape[::-1], strict=True):
        if letter in known:
            axes = known[letter] + axes
        elif letter in "QI" and size > 1:
            axes, guess = (spare.pop(0) if spare else "t") + axes, "it does not name its axes"
        else:
            axes = "t" + axes
    return axes, guess


def _spacing(tiff: Any, page: Any) -> tuple[dict[str, float], str | None]:
    if tiff.is_ome:
        from tifffile import xml2dict

        images = xml2dict(tiff.ome_metadata)["OME"].get("Image", {})
        pixels = (images[0] if isinstance(images, list) else images).get("Pixels", {})
        found = {
            axis.lower(): (size, pixels.get(f"PhysicalSize{axis}Unit", "µm"))
            for axis in "XYZ"
            if (size := pixels.get(f"PhysicalSize{axis}"))
        }
        if found:
            unit = next(iter(found.values()))[1]
            meters = {"m": 1, "cm": 1e-2, "mm": 1e-3, "µm": 1e-6, "nm": 1e-9, "Å": 1e-10}
            return {
                axis: float(size)
                * (meters[own] / meters[unit] if {own, unit} <= meters.keys() else 1)
                for axis, (size, own) in found.items()
            }, unit
    if scale := page.tags.valueof(33550):
        keys = page.geotiff_tags or {}
        metric = keys.get("GTModelTypeGeoKey") == 1 and keys.get("ProjLinearUnitsGeoKey") == 9001
        return {"x": scale[0], "y": scale[1]}, "m" if metric else None
    spacing = {axis: 1 / dots for axis, dots in zip("xy", page.resolution, strict=True) if dots}
    if tiff.is_imagej and ((notes := tiff.imagej_metadata).get("unit") or notes.get("spacing")):
        unit = str(notes.get("unit", "pixel"))
        spacing["z"] = abs(float(notes.get("spacing", 1)))
        return spacing, None if unit.startswith("pixel") else _MICRONS.get(unit, unit)
    if page.resolutionunit in _MM_PER_UNIT and set(spacing.values()) - {1.0}:
        return {a: size * _MM_PER_UNIT[page.resolutionunit] for a, size in spacing.items()}, "mm"
    return spacing, None


def _color_table(tiff: Any, page: Any) -> Array | None:
    """(3, entries) bytes. In ImageJ a color table is only a way to show the values."""
    if page.photometric != _PALETTE or tiff.is_imagej or (colors := page.colormap) is None:
        return None
    return np.asarray(colors >> 8 if colors.max() > 255 else colors, np.uint8)


def _developer(tiff: Any, page: Any) -> Develop:
    import tifffile

    kind, extras = tifffile.PHOTOMETRIC(page.photometric).name, list(page.extrasamples)
    samples, top = page.samplesperpixel, 2**page.bitspersample - 1
    alphas = [samples - len(extras) + i for i, extra in enumerate(extras) if extra in (1, 2)]
    colors = _color_table(tiff, page)
    no_data = page.tags.valueof(_NO_DATA)

    def develop(values: Array) -> tuple[Array, Array | None]:
        visible = None
        if no_data is not None:
            visible = (values != float(str(no_data).replace(",", "."))).any(axis=0)
        if alphas and len(values) % samples == 0:
            opaque = values[alphas[0]] != 0
            visible = opaque if visible is None else visible & opaque
            values = values[[i for i in range(len(values)) if i % samples not in alphas]]
        if colors is not None:
            values = colors[:, values.astype(np.intp)].reshape(-1, *values.shape[1:])
        elif kind == "MINISWHITE":
            values = (
                top - values
                if values.dtype.kind == "u"
                else -values
                if values.dtype.kind == "f"
                else ~values
            )
        elif kind == "SEPARATED" and len(values) == 4 and values.dtype.kind == "u":
            light = (top - values[:3]) * ((top - values[3]) / np.float32(top))
            values = light.round().astype(values.dtype)
        elif kind == "CIELAB" and len(values) == 3 and values.dtype == np.uint8:
            values = np.concatenate([values[:1], values[1:].view(np.int8)])
        return values, None if visible is None or visible.all() else visible

    return develop


def _check_whole(tiff: Any, used: list[Any]) -> None:
    """tifffile would fill missing strips and planes with zeros."""
    for page in (page for series in used for page in series.pages):
        if page is None:
            raise FileProblem("some of its planes are missing; keep all files of the set together")
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
        if page.parent is tiff and max(ends, default=math.inf) > tiff.filehandle.size:
            raise EOFError("it ends before its pixels do")


@contextmanager
def _complaints_raised() -> Iterator[None]:
    """tifffile only logs a broken chain of pages, and reads on with those that it has."""
    heard: list[str] = []

    def listen(entry: logging.LogRecord) -> bool:
        heard.append(entry.getMessage())
        return False

    logging.getLogger("tifffile").addFilter(listen)
    try:
        yield
    finally:
        logging.getLogger("tifffile").removeFilter(listen)
    signs = ("invalid page offset", "invalid offset", "corrupted", "failed to reshape")
    if any(sign in message for message in heard for sign in signs):
        raise EOFError("some of its pages are missing")


class _Stack:
    """Arrays that can be sliced as if they were one."""

    def __init__(self, arrays: list[Any]) -> None:
        self._arrays = arrays

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        return np.stack([array[index[1:]] for array in self._arrays[index[0]]])


_SUFFIXES = (".tif", ".tiff", ".btf", ".tf8", ".lsm", ".svs")
_WRITERS = {".tif": write, ".tiff": write}
FORMATS = (Format("TIFF", rb"II[*+]\0|MM\0[*+]", _SUFFIXES, read, ".tif", _WRITERS),)
