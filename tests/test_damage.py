"""A damaged file gives the right labels or one clear error, wherever a checksum can tell."""

import zlib
from pathlib import Path

import dicoms
import h5py
import imagecodecs
import mrcfile
import nibabel
import nrrd
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
import zarr
from images import gray
from PIL import Image

from segfcm._cli.app import run

VOLUME = gray((5, 16, 20))
PICTURE = Image.fromarray(VOLUME[0])


def medical(kind):
    return lambda name: nibabel.save(kind(VOLUME.T, np.eye(4)), name)


def hdf5(name):
    with h5py.File(name, "w", libver="latest") as file:
        file.create_dataset("a", data=VOLUME, fletcher32=True)


def store(name):
    zarr.create_array(name, data=VOLUME, compressors=[zarr.codecs.Crc32cCodec()])


CHECKED = {
    "a.png": PICTURE.save,
    "palette.png": PICTURE.quantize(16).save,
    "moving.png": lambda name: Path(name).write_bytes(imagecodecs.apng_encode(VOLUME)),
    "a.nii.gz": medical(nibabel.Nifti1Image),
    "a.mgz": medical(nibabel.MGHImage),
    "a.hdr.gz": medical(nibabel.Nifti1Pair),
    "a.img.gz": medical(nibabel.Nifti1Pair),
    "a.mrc.gz": lambda name: mrcfile.new(name, VOLUME, "gzip").close(),
    "a.h5": hdf5,
    "a.zarr": store,
    "a.nrrd": lambda name: nrrd.write(name, VOLUME.T),
    "a.mha": lambda name: sitk.WriteImage(sitk.GetImageFromArray(VOLUME), name, True),
    "a.tif": lambda name: tifffile.imwrite(name, VOLUME[0], compression="zlib"),
}
UNCHECKED = dict.fromkeys(("a.jpg", "a.bmp", "a.gif", "a.webp", "a.pgm"), PICTURE.save) | {
    "a.tif": lambda name: tifffile.imwrite(name, VOLUME, imagej=True),
    "a.nii": medical(nibabel.Nifti1Image),
    "a.npy": lambda name: np.save(name, VOLUME),
    "a.dcm": lambda name: dicoms.save(name, VOLUME.astype("u2")),
    "a.mrc": lambda name: mrcfile.new(name, VOLUME).close(),
    "a.nrrd": lambda name: nrrd.write(name, VOLUME.T, {"encoding": "raw"}),
    "a.mha": lambda name: sitk.WriteImage(sitk.GetImageFromArray(VOLUME), name),
}


def damaged(data, start, seed):
    random = np.random.default_rng(seed)
    yield from (data[:at] for at in random.integers(1, len(data), 8))
    for at in random.integers(start, len(data), 30):
        yield data[:at] + bytes([data[at] ^ 1 << random.integers(8)]) + data[at + 1 :]


def outcome(name, capsys):
    """The labels, or None after one line of error."""
    status = run(f"segment {name} -k 3 --model mfcm -q -o out.npy --max-memory 50M".split())
    lines = capsys.readouterr().err.splitlines()
    assert len(lines) == status <= 1
    assert "please report" not in str(lines)
    return None if status else np.load("out.npy").tolist()


@pytest.mark.parametrize("name", CHECKED)
def test_every_checksum_is_checked(cli, capsys, name):
    CHECKED[name](name)
    right, path = outcome(name, capsys), Path(name, "c/0/0/0" * name.endswith("zarr"))
    data = path.read_bytes()
    # In these, only the compressed pixels have one.
    marks = {"a.nrrd": b"\x1f\x8b", "a.mha": b"LOCAL\nx", "a.tif": b"x\x9c"}
    start = data.index(mark := marks.get(name, b"")) + len(mark)
    found = []
    for spoiled in damaged(data, start, zlib.crc32(name.encode())):
        path.write_bytes(spoiled)
        found.append(outcome(name, capsys))
    assert right is not None
    assert all(labels in (None, right) for labels in found)
    assert None in found


@pytest.mark.parametrize("name", UNCHECKED)
def test_other_formats_give_no_traceback(cli, capsys, name):
    UNCHECKED[name](name)
    data, found = Path(name).read_bytes(), []
    for spoiled in damaged(data[:400], 0, zlib.crc32(name.encode())):
        Path(name).write_bytes(spoiled + data[400:] * (len(spoiled) == len(data[:400])))
        found.append(outcome(name, capsys))
    assert None in found
