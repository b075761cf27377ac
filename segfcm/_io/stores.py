"""Zarr arrays and OME-Zarr images."""

from pathlib import Path
from typing import Any

import numpy as np
import zarr

from segfcm._io.source import STAMP, FileProblem, Source, guess_axes

_UNITS = {"micrometer": "µm", "millimeter": "mm", "nanometer": "nm", "meter": "m"}


def read(path: Path) -> Source:
    if not path.exists():
        raise FileNotFoundError
    node = zarr.open(str(path), mode="r")
    record = node.attrs.get(STAMP)
    if isinstance(node, zarr.Group) and not _ome(node).get("multiscales"):
        members = [member for _, member in node.members()]
        images = [m for m in members if isinstance(m, zarr.Array) or _ome(m).get("multiscales")]
        if len(images) != 1:
            raise FileProblem(
                f"it is a group of {len(images)} images; name one, as in {path / 'NAME'}"
            )
        node = images[0]
    details: dict[str, Any] = {}
    if isinstance(node, zarr.Array):
        array = node
        names = getattr(array.metadata, "dimension_names", None) or array.attrs.get(
            "_ARRAY_DIMENSIONS"
        )
        letters = [str(name).lower() for name in names or ()]
    else:
        pyramid = _ome(node)["multiscales"][0]
        finest = pyramid["datasets"][0]
        array = node[finest["path"]]
        described = [
            axis if isinstance(axis, dict) else {"name": axis}
            for axis in pyramid.get("axes") or "tczyx"[5 - array.ndim :]
        ]
        kinds = {"channel": "c", "time": "t"}
        letters = [kinds.get(axis.get("type", ""), axis["name"].lower()) for axis in described]
        scale, shift = np.ones(array.ndim), np.zeros(array.ndim)
        for holder in (finest, pyramid):
            for change in holder.get("coordinateTransformations", ()):
                scale = scale * change.get("scale", 1)
                shift = shift * change.get("scale", 1) + change.get("translation", 0)
        unit = described[-1].get("unit")
        details = {
            "spacing": {a: s for a, s in zip(letters, scale, strict=True) if a in ("z", "y", "x")},
            "unit": _UNITS.get(unit or "", unit),
            "geometry": {
                "ome": (described, scale.tolist(), shift.tolist(), node.metadata.zarr_format)
            },
        }
    named = len(set(letters) & set("ctzyx")) == array.ndim
    axes, guess = ("".join(letters), None) if named else guess_axes(array.shape)
    return Source(
        array.shape,
        array.dtype,
        axes,
        lambda: array[...],
        lambda: array,
        guess=guess,
        record=record,
        **details,
    )


def _ome(group: Any) -> Any:
    """OME-Zarr 0.5 keeps its metadata under one key; earlier versions at the top."""
    return group.attrs.get("ome", group.attrs)


def create(path: Path, like: Source, chunks: tuple[int, ...], dtype: Any, classes: int = 0) -> None:
    """An empty label map for `like`, or, with `classes`, its memberships."""
    leading = (classes,) * bool(classes)
    layout = {
        "shape": leading + like.label_shape,
        "chunks": (1,) * len(leading) + chunks,
        "dtype": dtype,
    }
    names = ["c"] * len(leading) + list(like.label_axes)
    if "ome" not in like.geometry or classes:
        zarr.create_array(str(path), **layout, dimension_names=names, fill_value=0)
        return
    described, scale, shift, version = like.geometry["ome"]
    kept = [i for i, axis in enumerate(like.axes) if axis != "c"]
    changes = [{"type": "scale", "scale": [scale[i] for i in kept]}]
    if any(shift):
        changes.append({"type": "translation", "translation": [shift[i] for i in kept]})
    axes = [described[i] for i in kept]
    pyramid = {"axes": axes, "datasets": [{"path": "0", "coordinateTransformations": changes}]}
    if version == 2:
        notes = {"multiscales": [pyramid | {"version": "0.4"}], "image-label": {"version": "0.4"}}
        layout["chunk_key_encoding"] = {"name": "v2", "separator": "/"}
    else:
        notes = {"ome": {"version": "0.5", "multiscales": [pyramid], "image-label": {}}}
        layout["dimension_names"] = [axis["name"] for axis in axes]
    group = zarr.create_group(str(path), zarr_format=version, attributes=notes)
    group.create_array("0", **layout, fill_value=0)


def writable(path: Path) -> Any:
    """The array in a store that `create` made."""
    node = zarr.open(str(path), mode="r+")
    return node if isinstance(node, zarr.Array) else node["0"]


def stamp(path: Path, record: str) -> None:
    zarr.open(str(path), mode="r+").attrs[STAMP] = record
