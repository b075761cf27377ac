"""Writing a Zarr array or an OME-Zarr label image, box by box."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from segfcm._io import format_table, overrides, units
from segfcm._io.source import STAMP, Source, from_canonical
from segfcm._io.stores.reader import Level, ome_notes
from segfcm._io.tiff import geotiff

Array = np.ndarray
_TIE_POINTS, _GEO_KEYS, _PROJECTED, _GEOGRAPHIC, _USER_DEFINED = 33922, 34735, 3072, 2048, 32767


def is_ome(target: Path, like: Source) -> bool:
    named = target.name.lower().endswith(".ome.zarr") or format_table.labelled_store(target)
    return bool(named) or "ome" in like.geometry


def create_array(path: Path, like: Source, sides: Sequence[int], dtype: Any, maps: int = 0) -> None:
    """An empty array in the input's order of axes, after an axis of `maps` if there are some.

    `sides` are those of a chunk, along (t, z, y, x).
    """
    leading, axes = (maps,) * bool(maps), like.label_axes
    zarr.create_array(
        str(path),
        shape=leading + like.label_shape,
        chunks=(1,) * len(leading) + tuple(sides["tzyx".index(axis)] for axis in axes),
        dtype=dtype,
        dimension_names=["c"] * len(leading) + list(axes),
        fill_value=np.nan if maps and like.is_map else 0,
        attributes=_geometry_notes(like),
    )


def _in_map_units(like: Source) -> Source:
    """A store's scale places it on the map, whose lengths need not be those on the ground."""
    grid = geotiff.grid_of({tag[0]: tag[3] for tag in like.geometry.get("tiff_tags", ())})
    if grid is None or like.size_origin == overrides.GIVEN:
        return like
    return replace(like, spacing=dict(zip("xy", np.hypot(*grid[:2, :2]), strict=True)))


def _geometry_notes(like: Source) -> dict[str, Any]:
    like = _in_map_units(like)
    notes: dict[str, Any] = {"spacing": like.spacing, "unit": like.unit} if like.spacing else {}
    if origin := _origin(like):
        notes["origin"] = origin
    if "affine" in like.geometry:
        notes["affine"] = like.affine().tolist()
    tags = {tag[0]: tag[3] for tag in like.geometry.get("tiff_tags", ())}
    keys = {
        key: value for key, _, _, value in np.reshape(tags.get(_GEO_KEYS, ()), (-1, 4)).tolist()
    }
    if (code := keys.get(_PROJECTED, keys.get(_GEOGRAPHIC, _USER_DEFINED))) != _USER_DEFINED:
        notes["crs"] = f"EPSG:{code}"
    return notes


def _origin(like: Source) -> dict[str, float]:
    """Where the first pixel lies, if the file says."""
    if "ome" in like.geometry:
        return dict(like.geometry["ome"][1][0].translation)
    if "affine" in like.geometry:
        return dict(zip("xyz", like.affine()[:3, 3].tolist(), strict=True))
    for code, _, _, point, _ in like.geometry.get("tiff_tags", ()):
        if code == _TIE_POINTS:
            return {
                "x": point[3] - point[0] * like.steps[2],
                "y": point[4] + point[1] * like.steps[1],
            }
    return {}


def create_labels(path: Path, target: Path, like: Source, sides: Sequence[int], dtype: Any) -> None:
    """An empty OME-Zarr label image, with each level that its image has. It will go to `target`."""
    like = _in_map_units(like)
    own = Level(dict(zip("tzyx", like.extent, strict=True)), {}, _origin(like))
    if like.is_map and own.translation:  # its rows run south, from the corner of a pixel
        x, y = own.translation["x"] + like.steps[2] / 2, own.translation["y"] - like.steps[1] / 2
        own = Level(own.shape, {"y": -1}, {"x": x, "y": y})
    described, levels, version = like.geometry.get("ome", ({}, [own], 3))
    letters = [axis for axis in "tzyx" if axis in like.axes or axis in "yx"]
    axes = [described.get(a, {"name": a, "type": "time" if a == "t" else "space"}) for a in letters]
    for axis, letter in zip(axes, letters, strict=True):
        if like.unit and letter in like.spacing:
            axis["unit"] = units.spelled_out(like.unit)
    # The pixel size may be the user's, and not the file's.
    finest = [like.spacing.get(a, levels[0].scale.get(a, 1.0)) for a in letters]
    stretch = np.abs(np.divide(finest, [levels[0].scale.get(a, 1) for a in letters]))
    datasets = []
    for number, level in enumerate(levels):
        changes = [
            {
                "type": "scale",
                "scale": (stretch * [level.scale.get(a, 1) for a in letters]).tolist(),
            }
        ]
        if any(
            shift := stretch ** bool(described) * [level.translation.get(a, 0) for a in letters]
        ):
            changes.append({"type": "translation", "translation": shift.tolist()})
        datasets.append({"path": str(number), "coordinateTransformations": changes})
    label: dict[str, Any] = {}
    if image := format_table.labelled_store(target):
        label, version = (
            {"source": {"image": "../../"}},
            zarr.open(str(image), mode="r").metadata.zarr_format,
        )
    pyramid, layout = {"axes": axes, "datasets": datasets}, dict[str, Any]()
    if version == 2:
        notes = {
            "multiscales": [pyramid | {"version": "0.4"}],
            "image-label": label | {"version": "0.4"},
        }
        layout["chunk_key_encoding"] = {"name": "v2", "separator": "/"}
    else:
        notes = {"ome": {"version": "0.5", "multiscales": [pyramid], "image-label": label}}
        layout["dimension_names"] = [axis["name"] for axis in axes]
    group = zarr.create_group(str(path), zarr_format=version, attributes=notes)
    for number, level in enumerate(levels):
        shape = [level.shape.get(axis, 1) for axis in letters]
        chunks = np.minimum([sides["tzyx".index(axis)] for axis in letters], shape).tolist()
        group.create_array(
            str(number),
            shape=shape,
            chunks=chunks,
            dtype=dtype,
            fill_value=0,
            **layout,
            attributes={"_ARRAY_DIMENSIONS": letters},
        )


def write_box(path: Path, values: Array, box: tuple[slice, ...]) -> None:
    """Write a box of labels (t, z, y, x), or of maps with one more axis before those."""
    node = zarr.open(str(path), mode="r+")
    array = node if isinstance(node, zarr.Array) else node["0"]
    axes = "".join(array.attrs.get("_ARRAY_DIMENSIONS") or array.metadata.dimension_names)
    index = tuple(slice(0, len(values)) if a == "c" else box["tzyx".index(a)] for a in axes)
    array[index] = from_canonical(values, axes, tuple(part.stop - part.start for part in index))


def finish(path: Path, record: str) -> None:
    """Fill each coarser level with the nearest labels of the one before, and stamp the store."""
    node = zarr.open(str(path), mode="r+")
    for number in range(1, 0 if isinstance(node, zarr.Array) else len(list(node.array_keys()))):
        fine, coarse = node[str(number - 1)], node[str(number)]
        for corner in np.ndindex(coarse.cdata_shape):
            along = zip(corner, coarse.chunks, coarse.shape, fine.shape, strict=True)
            at = [
                (2 * np.arange(i * c, min(i * c + c, n)) + 1) * m // (2 * n) for i, c, n, m in along
            ]
            part = fine[tuple(slice(a[0], a[-1] + 1) for a in at)]
            coarse.blocks[corner] = part[np.ix_(*(a - a[0] for a in at))]
    node.attrs[STAMP] = record


def register(target: Path) -> None:
    """List a label image in its image's group `labels`, if that is where it lies."""
    if image := format_table.labelled_store(target):
        version = zarr.open(str(image), mode="r").metadata.zarr_format
        group = zarr.open_group(
            str(target.parent), mode="a", zarr_format=version, use_consolidated=False
        )
        listed = {"labels": list(dict.fromkeys([*ome_notes(group).get("labels", ()), target.name]))}
        group.attrs.update(listed if version == 2 else {"ome": {"version": "0.5"} | listed})
        for folder in takewhile(format_table.holds_zarr, target.absolute().parents):
            if zarr.open_group(str(folder), mode="r").metadata.consolidated_metadata:
                zarr.consolidate_metadata(str(folder))  # its readers look nowhere else
