"""What a TIFF file's numbers stand for: its values, channels, pixel size and place on a map."""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from segfcm._io.options import AxisSizes, in_one_unit
from segfcm._io.source import (
    BARE_RESOLUTION,
    MAKER_TAGS,
    PRINT_RESOLUTION,
    UNKNOWN_MAP_UNIT,
    FileProblem,
    Source,
    origin_of_resolution,
)

_MM_PER_UNIT = {2: 25.4, 3: 10.0, 4: 1.0, 5: 0.001}
_EXIF = 34665


Array = np.ndarray
_GDAL_NOTES = 42112
NO_DATA = 42113  # GDAL's tag
_MIN_IS_WHITE, _PALETTE, _CMYK, _CIELAB = 0, 3, 5, 8
_SEPARATE_PLANES, _SEGMENTS_SEEN = 2, 5
_POLYNOMIALS = range(4)  # ImageJ's numbers for calibrations of degree 1 to 4


_KEYS, _RASTER_TYPE, _GEOGRAPHIC_SYSTEM, _PROJECTED_SYSTEM = 34735, 1025, 2048, 3072
_PIXEL_IS_POINT, _USER_DEFINED = 2, 32767
_OVERLAY, _EVEN_ENOUGH = 0.1, 1.04  # pixels; and a ratio of areas
_SCALE, _TIE_POINTS, _TRANSFORMATION, _LERC = 33550, 33922, 34264, 34887
_UNITS = {9001: "m", 9002: "ft", 9003: "ft"}  # the two feet differ by two millionths
_MERCATOR_CODES, _MERCATOR_METHOD, _EARTH_RADIUS = (3857, 3395, 3785), 7, 6_378_137
# GeoTIFF 1.1 leaves the unit to the EPSG code. These are UTM on WGS 84, ETRS89 and NAD83.
_IN_METERS = {
    *range(32601, 32662),
    *range(32701, 32762),
    *range(25828, 25839),
    *range(26901, 26924),
}


def pixel_spacing(tiff: Any, series: Any) -> tuple[AxisSizes, str]:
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
        makers = [page.tags.valueof(code, "") for code in MAKER_TAGS]
        if kind := origin_of_resolution(
            page.resolution[0] * 25.4 / mm, bool(is_photograph), makers
        ):
            unit = None if kind == PRINT_RESOLUTION else "mm"
            return ({axis: size * mm for axis, size in sizes.items()}, unit), kind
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


def _of_ome(tiff: Any, series: Any) -> AxisSizes:
    pixels = _ome_pixels(tiff, series) if tiff.is_ome else {}
    found = {
        axis.lower(): (size, pixels.get(f"PhysicalSize{axis}Unit", "µm"))
        for axis in "XYZ"
        if (size := pixels.get(f"PhysicalSize{axis}"))
    }
    return in_one_unit(found)


def _of_geotiff(tiff: Any, series: Any) -> AxisSizes:
    return map_spacing(series.keyframe)


def _of_imagej(tiff: Any, series: Any) -> AxisSizes:
    notes = tiff.imagej_metadata if tiff.is_imagej else {}
    if not (notes.get("unit") or notes.get("spacing")):
        return {}, None
    sizes = _of_resolution(series.keyframe)
    sizes |= {"z": abs(float(notes["spacing"]))} if "spacing" in notes else {}
    unit = notes.get("unit", "pixel")
    return in_one_unit({a: (s, str(notes.get(f"{a}unit", unit))) for a, s in sizes.items()})


def _of_instrument(tiff: Any, series: Any) -> AxisSizes:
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
            return in_one_unit(dict.fromkeys("xy", size))
    return {}, None


def _of_zeiss(notes: dict[str, Any], width: int) -> tuple[float, str]:
    """Older programs give the size that a pixel would have if the scan were 1,024 across."""
    if found := notes.get("ap_image_pixel_size"):
        return found[1], found[2]
    size, unit = (
        notes["ap_pixel_size"][1:] if "ap_pixel_size" in notes else (notes[""][3] * 1e9, "nm")
    )
    return size if width % 512 else size * 1024 / width, unit


def color_table(tiff: Any, page: Any) -> Array | None:
    """(3, entries) bytes. In ImageJ a color table is only a way to show the values."""
    if page.photometric != _PALETTE or tiff.is_imagej or (colors := page.colormap) is None:
        return None
    return np.asarray(colors >> 8 if colors.max() > 255 else colors, np.uint8)


def alpha_bands(page: Any, channels: int) -> tuple[int, ...]:
    """Many writers call any fourth band alpha, so one that is full of data is none."""
    samples = page.samplesperpixel
    extras = page.extrasamples
    own = [samples - len(extras) + i for i, extra in enumerate(extras) if extra in (1, 2)]
    own = [band for band in own if not _holds_data(page, band)]
    return tuple(i for i in range(channels) if i % samples in own and channels % samples == 0)


def _holds_data(page: Any, band: int) -> bool:
    """In a few strips or tiles. What a mask shows is nearly all opaque, or evenly faint."""
    is_planar = page.planarconfig == _SEPARATE_PLANES
    count = len(page.dataoffsets) // (page.samplesperpixel if is_planar else 1)
    file = page.parent.filehandle
    seen = []
    for index in np.unique(np.linspace(0, count - 1, _SEGMENTS_SEEN).astype(int)).tolist():
        index += band * count * is_planar
        if size := page.databytecounts[index]:
            file.seek(page.dataoffsets[index])
            segment = page.decode(file.read(size), index, jpegtables=page.jpegtables)[0]
            seen.append(segment[..., 0 if is_planar else band].ravel()[::7])
    values = np.concatenate(seen or [[0]])
    counts = np.unique(values[values != 0], return_counts=True)[1]
    filled = 0.5 if page.is_geotiff else 0.99  # a map's band has its no-data around it
    return bool(counts.sum() > filled * len(values) and 2 * counts.max() < counts.sum())


def calibration_warnings(tiff: Any) -> tuple[str, ...]:
    is_odd = tiff.is_imagej and tiff.imagej_metadata.get("cf", 0) not in _POLYNOMIALS
    return ("its ImageJ calibration is no polynomial, so the stored values are used",) * is_odd


def decoder(tiff: Any, page: Any) -> Callable[[Array], tuple[Array, Array | None]]:
    """The function for `Source.decode`."""
    kind = page.photometric
    top = 2**page.bitspersample - 1
    colors = color_table(tiff, page)
    notes = tiff.imagej_metadata if tiff.is_imagej else {}
    no_data = page.tags.valueof(NO_DATA)
    terms = (
        [notes.get(f"c{i}", 0) for i in range(notes["cf"] + 2)]
        if notes.get("cf") in _POLYNOMIALS
        else []
    )

    scales = _gdal_scales(page)

    def decode(values: Array) -> tuple[Array, Array | None]:
        visible = None
        is_unsigned = values.dtype.kind == "u"
        if no_data is not None:
            is_data = values != float(str(no_data).replace(",", "."))
            is_color = values.dtype == np.uint8 and len(values) in (3, 4)  # pure red has two zeros
            visible = is_data.any(axis=0) if is_color else is_data.all(axis=0)
        if colors is not None:
            values = colors[:, values.astype(np.intp)].reshape(-1, *values.shape[1:])
        elif terms == [-32768, 1] and values.dtype == np.uint16:  # signed numbers
            values = (values ^ 0x8000).view(np.int16)
        elif scales:
            own = (scales.get(band, (1, 0)) for band in range(len(values)))
            exact = np.result_type(values.dtype, np.float32)
            bands = zip(values, own, strict=True)
            values = np.array(
                [band * float(scale) + offset for band, (scale, offset) in bands], exact
            )
        elif terms:
            values = np.polynomial.polynomial.polyval(values, terms).astype(np.float32)
        elif kind == _MIN_IS_WHITE and not tiff.is_imagej:  # there, it is an inverting table
            values = (
                top - values if is_unsigned else -values if values.dtype.kind == "f" else ~values
            )
        elif kind == _CMYK and len(values) == 4 and is_unsigned:
            light = (top - values[:3]) * ((top - values[3]) / np.float32(top))
            values = light.round().astype(values.dtype)
        elif kind == _CIELAB and len(values) == 3 and values.dtype == np.uint8:
            values = np.concatenate([values[:1], values[1:].view(np.int8)])
        return values, visible

    return decode


def _gdal_scales(page: Any) -> dict[int, tuple[float, float]]:
    """The scale and offset of each band that has any."""
    from xml.etree import ElementTree

    found = defaultdict[int, dict[str, float]](dict)
    with suppress(ElementTree.ParseError, ValueError):
        for item in ElementTree.fromstring(page.tags.valueof(_GDAL_NOTES) or "<none/>"):
            if (role := item.get("role")) in ("scale", "offset"):
                found[int(item.get("sample", 0))][role] = float(item.text or "")
    pairs = {band: (own.get("scale", 1), own.get("offset", 0)) for band, own in found.items()}
    return {band: pair for band, pair in pairs.items() if pair != (1, 0)}


def map_spacing(page: Any) -> AxisSizes:
    scale = page.tags.valueof(_SCALE)
    if not scale and (matrix := page.tags.valueof(_TRANSFORMATION)):
        across, down = np.reshape(matrix, (4, 4))[:2, :2].T
        width = float(np.hypot(*across))
        scale = width, abs(np.linalg.det([across, down])) / (width or 1)  # so that areas are right
    if not scale:
        return {}, None
    keys = page.geotiff_tags or {}
    is_metric = keys.get("ProjectedCSTypeGeoKey") in (*_IN_METERS, *_MERCATOR_CODES)
    unit = _UNITS.get(keys.get("ProjLinearUnitsGeoKey", 9001 * is_metric))
    stretch = _mercator_stretch(page, 0.5)
    return {"x": scale[0] / stretch, "y": abs(scale[1]) / stretch}, unit if keys.get(
        "GTModelTypeGeoKey"
    ) == 1 else None


def _mercator_stretch(page: Any, height: float) -> float:
    """How much too long Mercator draws lengths, at this share of the way down; 1 on other maps."""
    keys = page.geotiff_tags or {}
    grid = grid_of({tag.code: tag.value for tag in page.tags})
    is_named = keys.get("ProjectedCSTypeGeoKey") in _MERCATOR_CODES
    if grid is None or not (is_named or keys.get("ProjCoordTransGeoKey") == _MERCATOR_METHOD):
        return 1.0
    northing = grid[1] @ (page.imagewidth / 2, height * page.imagelength, 1)
    northing -= keys.get("ProjFalseNorthingGeoKey", 0)
    at_equator = keys.get("ProjScaleAtNatOriginGeoKey") or math.cos(
        math.radians(keys.get("ProjStdParallel1GeoKey", 0))
    )
    return float(at_equator * math.cosh(min(abs(northing) / _EARTH_RADIUS / at_equator, 20)))


def map_warnings(page: Any) -> tuple[str, ...]:
    if not page.is_geotiff:
        return ()
    areas = [_mercator_stretch(page, height) ** 2 for height in (0, 0.5, 1)]
    if max(areas) < _EVEN_ENOUGH * min(areas):
        return ()
    return (
        f"its Mercator projection makes pixels differ in area by {max(areas) / min(areas) - 1:.0%}"
        ", and all get that of the middle; for true areas reproject it, as with gdalwarp",
    )


def grid_of(tags: Mapping[int, Any]) -> np.ndarray | None:
    """From a pixel's (x, y, 1) to the map's, by the values of the tags."""
    if _TRANSFORMATION in tags:
        return np.reshape(tags[_TRANSFORMATION], (4, 4))[np.ix_((0, 1, 3), (0, 1, 3))]
    if _SCALE not in tags or _TIE_POINTS not in tags:
        return None
    (width, height, *_) = tags[_SCALE]
    (x, y, _, east, north, *_) = tags[_TIE_POINTS]
    return np.array([(width, 0, east - x * width), (0, -height, north + y * height), (0, 0, 1)])


def shift_between(source: Source, like: Source) -> tuple[int, int] | None:
    """Where one map's first pixel lies in another (y, x). None unless they are maps that differ."""
    grids = []
    systems = set()
    for each in (source, like):
        tags = {tag[0]: tag[3] for tag in each.geometry.get("tiff_tags", ())}
        if (grid := grid_of(tags)) is None:
            return None
        keys = {key: value for key, _, _, value in np.reshape(tags.get(_KEYS, ()), (-1, 4))}
        corner = -0.5 if keys.get(_RASTER_TYPE) == _PIXEL_IS_POINT else 0  # from the tie point
        grids.append(grid @ [(1, 0, corner), (0, 1, corner), (0, 0, 1)])
        systems.add(keys.get(_PROJECTED_SYSTEM, keys.get(_GEOGRAPHIC_SYSTEM, _USER_DEFINED)))
    corners = np.array([(0, 0, 1), (source.size("x"), 0, 1), (0, source.size("y"), 1)]).T
    shifts = (np.linalg.pinv(grids[1]) @ grids[0] @ corners - corners)[:2]
    x, y = shifts[:, 0].round().astype(int).tolist()
    if len(systems - {_USER_DEFINED}) > 1 or np.abs(shifts - [[x], [y]]).max() > _OVERLAY:
        raise FileProblem(
            "it does not overlay the image's pixels; resample it to that grid, as with gdalwarp"
        )
    return None if (y, x) == (0, 0) and source.extent[2:] == like.extent[2:] else (y, x)


def lerc_mask(page: Any) -> Source | None:
    """tifffile reads the pixels that LERC leaves out as zeros."""
    if page.compression != _LERC:
        return None

    def load() -> np.ndarray:
        from imagecodecs import lerc_decode

        height = page.tilelength or page.rowsperstrip
        width = page.tilewidth or page.imagewidth
        rows = -(-page.imagelength // height)
        columns = -(-page.imagewidth // width)
        valid = np.ones((rows * height, columns * width), bool)
        file = page.parent.filehandle
        for data, at in file.read_segments(page.dataoffsets, page.databytecounts):
            if data and (masks := lerc_decode(data, masks=True)[1]) is not None:
                own = masks.reshape(-1, *masks.shape[-2:]).all(axis=0)
                (row, column) = divmod(at % (rows * columns), columns)
                valid[row * height :, column * width :][: own.shape[0], : own.shape[1]] &= own
        return valid[: page.imagelength, : page.imagewidth]

    return Source((page.imagelength, page.imagewidth), np.dtype(bool), "yx", load)
