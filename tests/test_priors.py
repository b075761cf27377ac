"""Probability maps that weigh each pixel's classes."""

import nibabel
import numpy as np
import pytest
import tifffile
import zarr
from images import noisy
from scipy import ndimage

import segfcm


def scene(shape=(96, 96)):
    """Classes 1 and 3 have the same brightness, and the maps are blurred and shifted."""
    truth = noisy(shape, pattern="rings")[1]
    image = np.random.default_rng(0).normal(np.array([0, 100, 160, 100])[truth], 12)
    maps = [np.roll(ndimage.gaussian_filter(1.0 * (truth == k), 4), 3, -1) for k in (1, 2, 3)]
    return image.astype(np.float32), truth, np.array(maps, np.float32)


def test_priors_beat_the_image_alone_and_themselves_and_number_the_labels():
    image, truth, maps = scene()
    right = np.mean(segfcm.segment(image, priors=maps).labels == truth)
    assert right > 0.98 > np.mean(maps.argmax(axis=0) + 1 == truth) + 0.03
    assert segfcm.score(segfcm.segment(image, 3).labels, truth).sa < 80


def test_maps_of_any_scale_and_with_gaps():
    image, truth, maps = scene()
    usual = segfcm.segment(image, priors=maps).labels
    assert np.mean(segfcm.segment(image, priors=(255 * maps).astype("u1")).labels == usual) > 0.995
    maps[:, 40:44], maps[:, 50, 50] = 0, np.nan
    labels = segfcm.segment(image, priors=maps).labels
    assert labels.all()
    assert np.mean(labels == truth) > 0.95


def test_memberships_follow_the_formula():
    image, _, maps = scene((24, 24))
    centers, spread = np.array([95.0, 160, 105]), 20.0
    given = {"class_spread": [spread] * 3, "class_size": [1] * 3, "init": "fixed:95,160,105"}
    found = segfcm.segment(image, priors=maps, model="mfcm", **given).memberships
    shares = maps / maps.sum(axis=0) + 0.01
    costs = np.square(image.clip(95, 160) - centers[:, None, None])
    costs -= 2 * spread**2 * np.log(shares / shares.max(axis=0)) - 1e-9
    assert np.abs(found - 1 / costs / (1 / costs).sum(axis=0)).max() < 1e-3


@pytest.mark.parametrize("files", ["1.nii,2.nii,3.nii", "all.nii"])
def test_files_in_a_volume(cli, files):
    image, truth, maps = scene((40, 44, 48))
    for name, values in {"t1": image, "all": maps, **dict(zip("123", maps, strict=True))}.items():
        nibabel.save(nibabel.Nifti1Image(values.T, np.eye(4)), f"{name}.nii")
    cli(f"segment t1.nii --priors {files} --names a,b,c --save-model m.json")
    labels = nibabel.load("labels/t1.nii.gz").get_fdata().T
    assert np.mean(labels == truth) > 0.93
    cli(f"segment t1.nii --priors {files} --load-model m.json -o again.nii")
    assert np.array_equal(nibabel.load("again.nii").get_fdata().T, labels)
    (error,) = cli("segment t1.nii --load-model m.json", status=1).errors
    assert "fitted with 3 --priors" in error


def test_blocks_and_mistakes(cli):
    image, truth, maps = scene()
    tifffile.imwrite("a.tif", image)
    tifffile.imwrite("maps.tif", maps, photometric="minisblack")
    tifffile.imwrite("small.tif", maps[:, :50], photometric="minisblack")
    cli("segment a.tif --priors maps.tif -o a.zarr --block-size 32")
    assert np.mean(zarr.open("a.zarr")[...] == truth) > 0.98
    for flags, words in (("small.tif", "small.tif: it has shape"), ("maps.tif -k 2", "leave -k")):
        assert words in cli(f"segment a.tif --priors {flags}", status=1).errors[0]
