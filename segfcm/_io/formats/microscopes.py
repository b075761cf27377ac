"""Zeiss CZI, Nikon ND2 and Leica LIF, through the readers of the extra `microscopes`."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from importlib import import_module
from typing import IO, Any
from xml.etree import ElementTree

import numpy as np

from segfcm._io.source import FileProblem, Format, Source

Array = np.ndarray
_AXES = {"X": "x", "Y": "y", "Z": "z", "T": "t", "C": "c", "S": "c", "λ": "c", "Λ": "c"}
_UNUSED = {"R": "rotations", "I": "illuminations", "V": "views", "H": "phases", "B": "blocks"}
_SPECTRUM = "its axis of wavelengths is taken for channels; to use some, give --channels"
_ZSTD, _ZSTD_WITH_HEADER = 5, 6  # compressions of CZI


def _reader(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise FileProblem(
            f"its format needs {name}; install the extra segfcm[microscopes], "
            "as with pip install '.[microscopes]'"
        ) from None


def _source(
    sizes: Mapping[str, int],
    dtype: Any,
    load: Callable[[], Array],
    microns: Mapping[str, float],
    names: Sequence[str],
) -> Source:
    """`sizes` has the axes by the letters that the readers share; S is red, green and blue."""
    kept = {letter: size for letter, size in sizes.items() if size > 1 or letter in "YX"}
    for letter in kept.keys() - _AXES.keys():
        raise FileProblem(
            f"it has an axis of {kept[letter]} {_UNUSED.get(letter, f'steps called {letter}')}, "
            "for which segfcm has no use; export one of them, or fuse them first"
        )
    axes = "".join(map(_AXES.__getitem__, kept))
    shape = tuple(kept.values())
    spacing = {axis: size for axis, size in microns.items() if axis in axes and size > 0}
    channels = math.prod(size for letter, size in kept.items() if _AXES[letter] == "c")
    names = ("red", "green", "blue", "alpha")[: kept["S"]] if kept.get("S") in (3, 4) else names
    return Source(
        shape,
        np.dtype(dtype),
        axes,
        lambda: load().reshape(shape),
        spacing=spacing,
        unit="µm" if spacing else None,
        channel_names=tuple(names) if len(names) == channels else (),
        alphas=(3,) if kept.get("S") == channels == 4 else (),
        warnings=(_SPECTRUM,) * bool(kept.keys() & {"λ", "Λ"}),
    )


def _czi_scenes(file: IO[bytes]) -> tuple[Any, list[list[Any]]]:
    """The file, and each scene's tiles at full resolution, in the order in which they overlap."""
    czi = _reader("czifile").CziFile(file, multifile=False)
    scenes = dict[int, list[Any]]()
    tiles = sorted(czi.subblock_directory, key=lambda tile: tile.mosaic_index or 0)
    # Not every writer marks the reduced tiles of a pyramid, so their stored size tells.
    details = [math.prod(tile.stored_shape) / math.prod(tile.shape) for tile in tiles]
    full = min(max(details, default=1), 1)
    for tile, detail in zip(tiles, details, strict=True):
        if detail >= full:
            scene = dict(zip(tile.axes, tile.start, strict=True)).get("S", 0)
            scenes.setdefault(scene, []).append(tile)
    return czi, [scenes[scene] for scene in sorted(scenes)]


def read_czi(file: IO[bytes], scene: int = 1) -> Source:
    czi, scenes = _czi_scenes(file)
    tiles = scenes[scene - 1]
    starts = np.array([t.start for t in tiles])
    lengths = np.array([t.shape for t in tiles])
    starts -= starts.min(axis=0)
    shape = (starts + lengths).max(axis=0).tolist()
    dtype = np.result_type(*{np.dtype(tile.dtype).base for tile in tiles})

    def load() -> Array:
        whole = np.zeros(shape, dtype)
        for tile, start, length in zip(tiles, starts, lengths, strict=True):
            whole[*map(slice, start, start + length)] = _czi_pixels(tile)
        return whole

    about = ElementTree.fromstring(czi.metadata() or "<none/>")
    microns = {
        each.get("Id", "").lower(): 1e6 * float(each.findtext("Value") or 0)
        for each in about.iterfind(".//Scaling/Items/Distance")
    }
    channels = about.iterfind(".//Information/Image/Dimensions/Channels/Channel")
    letters = tiles[0].axes.replace("S", "P").replace("0", "S")
    sizes = dict(zip(letters, shape, strict=True))
    source = _source(sizes, dtype, load, microns, [each.get("Name", "") for each in channels])
    plane = [letters.index("Y"), letters.index("X")]
    return replace(source, mask=_acquired(starts[:, plane], lengths[:, plane], source))


def _acquired(starts: Array, lengths: Array, like: Source) -> Source | None:
    """Where a mosaic has tiles, unless that is everywhere. The tiles' places are (tiles, 2)."""
    places = np.unique(np.hstack([starts, starts + lengths]), axis=0)
    if len(places) == 1:
        return None

    def load() -> Array:
        found = np.zeros(like.extent[2:], bool)
        for top, left, bottom, right in places:
            found[top:bottom, left:right] = True
        return np.broadcast_to(found, like.extent)

    return Source(like.extent, np.dtype(bool), "tzyx", load)


def _czi_pixels(tile: Any) -> Array:
    """czifile does not know Zstandard, which newer files have; some with their bytes in planes."""
    if tile.compression not in (_ZSTD, _ZSTD_WITH_HEADER):
        return np.asarray(tile.data_segment().data())
    from imagecodecs import zstd_decode

    raw = tile.data_segment().data(raw=True)
    header = raw[: raw[0]] if tile.compression == _ZSTD_WITH_HEADER else b""
    plain = np.frombuffer(zstd_decode(raw[len(header) :]), np.uint8)
    if len(header) == 3 and header[2] & 1:
        plain = plain.reshape(2, -1).T.ravel()
    return _blue_last(plain.view(np.dtype(tile.dtype).base).reshape(tile.stored_shape))


def _blue_last(values: Array) -> Array:
    """Zeiss and Nikon store blue, green, red and perhaps alpha along the last axis."""
    return values[..., [2, 1, 0, 3][: values.shape[-1]]] if values.shape[-1] > 2 else values


def read_nd2(file: IO[bytes], scene: int = 1) -> Source:
    nd2 = _reader("nd2").ND2File(file)
    channels = [] if nd2.is_legacy else nd2.metadata.channels or []
    is_known = channels[0].volume.axesCalibrated if channels else (False,) * 3
    sizes = zip("xyz", nd2.voxel_size(), is_known, strict=True)
    return _source(
        {**nd2.sizes, "P": 1},
        nd2.dtype,
        lambda: _blue_last(nd2.asarray(scene - 1)) if "S" in nd2.sizes else nd2.asarray(scene - 1),
        {axis: size for axis, size, known in sizes if known},
        [each.channel.name for each in channels],
    )


def _lif_scenes(file: IO[bytes]) -> list[tuple[Any, int]]:
    """Each image; or, since the reader does not stitch a tile scan, each of its tiles."""
    images = [image for image in _reader("liffile").LifFile(file).images if not image.is_flim]
    return [(image, tile) for image in images for tile in range(image.sizes.get("M", 1))]


def read_lif(file: IO[bytes], scene: int = 1) -> Source:
    image, tile = _lif_scenes(file)[scene - 1]
    microns = {
        axis: 1e6 * abs(float(places[1] - places[0]))
        for axis in "zyx"
        if len(places := image.coords.get(axis.upper(), ())) > 1
    }
    names = [each.get("LUTName", "") for each in image.xml_element.iter("ChannelDescription")]

    def load() -> Array:
        return np.asarray(image.frames(M=tile).asarray() if "M" in image.sizes else image.asarray())

    return _source({**image.sizes, "M": 1}, image.dtype, load, microns, names)


FORMATS = (
    Format(
        "CZI",
        rb"ZISRAWFILE",
        (".czi",),
        read_czi,
        ".tif",
        scenes=lambda file: len(_czi_scenes(file)[1]),
    ),
    Format(
        "ND2",
        rb"\xda\xce\xbe\x0a",
        (".nd2",),
        read_nd2,
        ".tif",
        scenes=lambda file: _reader("nd2").ND2File(file).sizes.get("P", 1),
    ),
    Format(
        "LIF",
        rb"p\0\0\0....\*",
        (".lif",),
        read_lif,
        ".tif",
        scenes=lambda file: len(_lif_scenes(file)),
    ),
)
