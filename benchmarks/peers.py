"""Other ways to segment, each at one fixed setting. They get an image of values from 0 to 1."""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec

import numpy as np
import skfuzzy
from scipy import ndimage
from skimage import color, filters, restoration
from sklearn.cluster import KMeans
from sklearn.mixture import GaussianMixture

Array = np.ndarray
# From an image with its channels last, k and a mask, to the labels of the pixels in the mask.
Peer = Callable[[Array, int, Array], Array]


def _sample(points: Array) -> Array:
    return points[np.random.default_rng(0).choice(len(points), min(len(points), 30_000), False)]


def _brightness(image: Array) -> Array:
    return image @ (0.299, 0.587, 0.114) if image.shape[-1] == 3 else image.mean(axis=-1)


def fuzzy(image: Array, k: int, mask: Array) -> Array:
    centers = skfuzzy.cmeans(_sample(image[mask]).T, k, 2, 1e-3, 300, seed=0)[0]
    return np.argmin([np.square(image[mask] - center).sum(axis=1) for center in centers], axis=0)


def k_means(image: Array, k: int, mask: Array) -> Array:
    points = image.reshape(mask.size, -1) if mask.all() else image[mask]
    return KMeans(k, n_init=3, random_state=0).fit(_sample(points)).predict(points)


def mixture(image: Array, k: int, mask: Array) -> Array:
    return GaussianMixture(k, random_state=0).fit(_sample(image[mask])).predict(image[mask])


def otsu(image: Array, k: int, mask: Array) -> Array:
    values = _brightness(image)[mask]
    cuts = filters.threshold_multiotsu(values, k, nbins=256 if k < 5 else 64)
    return np.digitize(values, cuts)


def li(image: Array, k: int, mask: Array) -> Array:
    values = _brightness(image)[mask]
    return values > filters.threshold_li(values)


def cielab(image: Array, k: int, mask: Array) -> Array:
    return k_means(color.rgb2lab(image), k, mask)


def cielab_chroma(image: Array, k: int, mask: Array) -> Array:
    return k_means(color.rgb2lab(image)[..., 1:], k, mask)


def median(image: Array, k: int, mask: Array) -> Array:
    return k_means(ndimage.median_filter(image, (3,) * mask.ndim + (1,)), k, mask)


def variation(image: Array, k: int, mask: Array) -> Array:
    return k_means(restoration.denoise_tv_chambolle(image, 0.1, channel_axis=-1), k, mask)


def nonlocal_means(image: Array, k: int, mask: Array) -> Array:
    corner = image[*(slice(0, size - size % 2) for size in mask.shape)]
    for axis in range(mask.ndim):
        corner = np.diff(corner, axis=axis).take(range(0, corner.shape[axis], 2), axis) / 2**0.5
    sigma = np.median(np.abs(corner[corner != 0])) / 0.6745 if corner.any() else 1e-6
    reach = 6 if mask.ndim == 2 else 2
    smooth = restoration.denoise_nl_means(
        image, 5, reach, 0.8 * sigma, sigma=sigma, channel_axis=-1
    )
    return k_means(smooth.reshape(image.shape), k, mask)


def local_variance(image: Array, k: int, mask: Array) -> Array:
    gray = _brightness(image)
    variance = ndimage.uniform_filter(gray * gray, 15) - ndimage.uniform_filter(gray, 15) ** 2
    return k_means(np.log(np.maximum(variance, 1e-6))[..., None], k, mask)


def sauvola(image: Array, k: int, mask: Array) -> Array:
    gray = _brightness(image)
    return (gray > filters.threshold_sauvola(gray, 51, r=0.5))[mask]


def atropos(image: Array, k: int, mask: Array, n4: bool = False) -> Array:
    import ants

    gray, inside = (ants.from_numpy(a.astype(np.float32)) for a in (_brightness(image), mask))
    if n4:  # it takes a logarithm, so no pixel may be 0
        gray = ants.n4_bias_field_correction(gray + 0.01, inside)
    smoothing = "[0.2," + "x".join("1" * mask.ndim) + "]"
    found = ants.atropos(a=gray, x=inside, i=f"kmeans[{k}]", m=smoothing, c="[5,0]")
    return found["segmentation"].numpy()[mask]


PEERS: dict[str, Peer] = {
    "scikit-fuzzy": fuzzy,
    "k-means": k_means,
    "Gaussian mixture": mixture,
    "multi-Otsu": otsu,
    "median + k-means": median,
    "TV + k-means": variation,
    "NL-means + k-means": nonlocal_means,
    "k-means in CIELAB": cielab,
    "k-means on a and b": cielab_chroma,
    "k-means on a and b, unstretched": cielab_chroma,
    "k-means on local variance": local_variance,
    "Li": li,
    "Sauvola": sauvola,
    "Sauvola, unstretched": sauvola,
}
if find_spec("ants"):
    PEERS |= {"Atropos": atropos, "N4 + Atropos": partial(atropos, n4=True)}


def applies(name: str, k: int, has_color: bool) -> bool:
    """Thresholds give two classes, and CIELAB needs color."""
    if name.startswith(("Li", "Sauvola")):
        return k == 2
    return has_color or not name.startswith(("k-means in CIELAB", "k-means on a and b"))


def run(name: str, image: Array, k: int, mask: Array | None, has_color: bool) -> Array:
    """A peer's labels for the pixels in the mask, from an image as it was read."""
    keeps_scale = name.endswith("unstretched") and image.dtype == np.uint8
    image = (image if has_color else image[..., None]).astype(np.float32)
    mask = np.ones(image.shape[:-1], bool) if mask is None else mask
    return PEERS[name](
        image / 255 if keeps_scale else (image - image.min()) / np.ptp(image), k, mask
    )
