"""HDF5, through h5py. `FILE/PATH` names one of its arrays."""

import json
from typing import IO, Any

import numpy as np

from segfcm._io import units
from segfcm._io.formats import medical
from segfcm._io.source import FileProblem, Format, Source, guess_axes, path_of

_MOST_LISTED = 8
_LETTERS = {"channel": "c", "channels": "c", "band": "c", "time": "t"}


def read(file: IO[bytes], member: str | None = None) -> Source:
    import h5py

    # By its path where it has one, so that links to other files can be followed.
    root = h5py.File(path_of(file) or file, "r", locking=False)
    if "minc-2.0" in root and not member:
        return medical.read(file, "Minc2")
    array = root.get(member or "/")
    if not isinstance(array, h5py.Dataset):
        names = _images(root if array is None else array)
        if array is None or len(names) != 1:
            cause = f"it holds no {member}" if array is None else f"it holds {len(names)} images"
            listed = ", ".join(names[:_MOST_LISTED]) + (
                ", ..." if len(names) > _MOST_LISTED else ""
            )
            way = f"name one as FILE/PATH, of {listed}" if names else "give a file that has one"
            raise FileProblem(f"{cause}; {way}")
        array = root[names[0]]
    axes, guess = _axes(array)
    spacing, unit = _spacing(array.attrs, axes.replace("c", "").replace("t", ""))
    return Source(
        array.shape,
        array.dtype,
        axes,
        lambda: array[...],
        lambda: array,
        guess=guess,
        spacing=spacing,
        unit=unit,
    )


def _images(group: Any) -> list[str]:
    """The paths of the arrays of numbers that have at least two axes."""
    found = []

    def visit(_: str, node: Any) -> None:
        if len(getattr(node, "shape", None) or ()) > 1 and node.dtype.kind in "biuf":
            found.append(node.name.lstrip("/"))

    group.visititems(visit)
    return found


def _axes(array: Any) -> tuple[str, str | None]:
    """As ilastik names them, or HDF5's own labels, or NetCDF's dimensions."""
    if "axistags" in array.attrs:
        names = [axis["key"] for axis in json.loads(array.attrs["axistags"])["axes"]]
    else:
        names = [d.label or (d[0].name.rpartition("/")[2] if len(d) else "") for d in array.dims]
    letters = [_LETTERS.get(name.lower(), name.lower()) for name in names]
    is_named = len(set(letters) & set("ctzyx")) == array.ndim
    return ("".join(letters), None) if is_named else guess_axes(array.shape)


def _spacing(notes: Any, axes: str) -> tuple[dict[str, float], str | None]:
    """Fiji and ilastik write `element_size_um`; others a `spacing` or `voxel_size` and a unit."""
    for key in ("element_size_um", "spacing", "voxel_size", "resolution"):
        if (sizes := np.ravel(notes.get(key, ()))).size and sizes.dtype.kind in "iuf":
            unit = np.ravel(notes.get("unit", notes.get("units", "")))[0]
            unit = unit.decode(errors="replace") if isinstance(unit, bytes) else str(unit)
            order = "zyx" if key == "element_size_um" else axes
            own = np.resize(sizes[::-1], len(order)) if sizes.size == 1 else sizes[::-1]
            spacing = dict(zip(order[::-1], own.tolist(), strict=False))
            return spacing, "µm" if key == "element_size_um" else units.symbol(unit)
    return {}, None


_SUFFIXES = (".h5", ".hdf5", ".hdf")
_MAGIC = rb"(.{512})?\x89HDF"
FORMATS = (Format("HDF5", _MAGIC, _SUFFIXES, read, ".tif", needs_suffix=True, members=True),)
