"""The pixel size and the channels' names, wherever a program has put them in a TIFF file."""

import re
from contextlib import suppress
from typing import Any

from segfcm._io import units
from segfcm._io.source import BARE_RESOLUTION, UNKNOWN_MAP_UNIT
from segfcm._io.tiff import geotiff
from segfcm._io.units import Spacing

_MM_PER_UNIT = {2: 25.4, 3: 10.0, 4: 1.0, 5: 0.001}
_EXIF = 34665


def spacing(tiff: Any, series: Any) -> tuple[Spacing, str]:
    """The size along each axis that has one, and its unit; and where they came from."""
    finders = {"its OME metadata": _of_ome, "its GeoTIFF tags": _of_geotiff}
    finders |= {"its ImageJ metadata": _of_imagej, "its instrument's tags": _of_instrument}
    for origin, find in finders.items():
        if (found := find(tiff, series))[0]:
            return found, UNKNOWN_MAP_UNIT if find is _of_geotiff and not found[1] else origin
    page = series.keyframe
    sizes = _of_resolution(page)
    if (mm := _MM_PER_UNIT.get(page.resolutionunit)) and set(sizes.values()) - {1.0}:
        is_photograph = {"ExposureTime", "FocalLength"} & set(page.tags.valueof(_EXIF) or ())
        if not (is_photograph or units.is_screen_resolution(page.resolution[0] * 25.4 / mm)):
            return ({axis: size * mm for axis, size in sizes.items()}, "mm"), BARE_RESOLUTION
    return (sizes, None), BARE_RESOLUTION


def channel_names(tiff: Any, series: Any) -> tuple[str, ...]:
    if "C" in series.axes and tiff.is_ome:
        return tuple(str(c.get("Name", "")) for c in _listed(_ome_pixels(tiff, series), "Channel"))
    if "C" in series.axes and tiff.is_imagej:
        labels = tiff.imagej_metadata.get("Labels", ())[: series.shape[series.axes.index("C")]]
        return tuple(str(label).partition("\n")[0] for label in labels)
    return ("red", "green", "blue") if series.keyframe.photometric in (2, 6) else ()


def _listed(parent: dict[str, Any], key: str) -> list[Any]:
    found = parent.get(key) or []
    return found if isinstance(found, list) else [found]


def _ome_pixels(tiff: Any, series: Any) -> dict[str, Any]:
    """What the OME-XML says about this one of its images."""
    from tifffile import xml2dict

    images = _listed(xml2dict(tiff.ome_metadata)["OME"], "Image")
    if len(images) == len(tiff.series):
        images = [image for image, own in zip(images, tiff.series, strict=True) if own is series]
    size = series.keyframe.imagewidth, series.keyframe.imagelength
    each = (image.get("Pixels", {}) for image in images)
    return next((p for p in each if (p.get("SizeX"), p.get("SizeY")) == size), {})


def _of_resolution(page: Any) -> dict[str, float]:
    return {axis: 1 / dots for axis, dots in zip("xy", page.resolution, strict=True) if dots}


def _of_ome(tiff: Any, series: Any) -> Spacing:
    pixels = _ome_pixels(tiff, series) if tiff.is_ome else {}
    found = {
        axis.lower(): (size, pixels.get(f"PhysicalSize{axis}Unit", "µm"))
        for axis in "XYZ"
        if (size := pixels.get(f"PhysicalSize{axis}"))
    }
    return units.in_one_unit(found)


def _of_geotiff(tiff: Any, series: Any) -> Spacing:
    return geotiff.spacing(series.keyframe)


def _of_imagej(tiff: Any, series: Any) -> Spacing:
    notes = tiff.imagej_metadata if tiff.is_imagej else {}
    if not (notes.get("unit") or notes.get("spacing")):
        return {}, None
    sizes = _of_resolution(series.keyframe)
    sizes |= {"z": abs(float(notes["spacing"]))} if "spacing" in notes else {}
    unit = notes.get("unit", "pixel")
    return units.in_one_unit({a: (s, str(notes.get(f"{a}unit", unit))) for a, s in sizes.items()})


def _of_instrument(tiff: Any, series: Any) -> Spacing:
    """Aperio's slide scanners, Zeiss's confocal microscopes, and FEI's and Zeiss's SEMs."""
    with suppress(KeyError, TypeError, ValueError, IndexError):
        if tiff.is_svs and (found := re.search(r"MPP *= *([\d.]+)", tiff.pages.first.description)):
            return dict.fromkeys("xy", float(found[1])), "µm"
        if tiff.is_lsm:
            return {a.lower(): tiff.lsm_metadata[f"VoxelSize{a}"] * 1e6 for a in "XYZ"}, "µm"
        if tiff.is_fei:
            scan = tiff.fei_metadata["Scan"]
            return {"x": scan["PixelWidth"] * 1e6, "y": scan["PixelHeight"] * 1e6}, "µm"
        if tiff.is_sem:
            size = _of_zeiss(tiff.sem_metadata, series.keyframe.imagewidth)
            return units.in_one_unit(dict.fromkeys("xy", size))
    return {}, None


def _of_zeiss(notes: dict[str, Any], width: int) -> tuple[float, str]:
    """Older programs give the size that a pixel would have if the scan were 1,024 across."""
    if found := notes.get("ap_image_pixel_size"):
        return found[1], found[2]
    size, unit = (
        notes["ap_pixel_size"][1:] if "ap_pixel_size" in notes else (notes[""][3] * 1e9, "nm")
    )
    return size if width % 512 else size * 1024 / width, unit
