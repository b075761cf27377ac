"""How tight and how crisp classes are, where there is no truth to score them against."""

import numpy as np

from segfcm._image.image import Array, Image
from segfcm._image.sampling import sample_indices, values_at
from segfcm._solver import kmeans

_WORST = 1e9  # for centers that coincide; JSON has no infinity


def validity(features: Image, centers: Array, memberships: Array) -> dict[str, float]:
    """The Xie-Beni index (lower is tighter) and the partition coefficient (higher is crisper).

    They are taken on the pixels that the solver saw, with `centers` in the same units and
    `memberships` (k, *features.shape). Memberships are squared whatever m is, so that models can
    be compared.
    """
    chosen = sample_indices(features, 100_000)
    pixels = features.flat[:, chosen].astype(float)
    squared = np.square(values_at(memberships, chosen))
    spread = sum(
        float(np.mean(weights * np.square(pixels - center[:, None]).sum(axis=0)))
        for weights, center in zip(squared, centers, strict=True)
    )
    gap = float(kmeans.gaps(centers).min())
    return {
        "xie_beni": min(spread / gap**2, _WORST) if gap**2 else _WORST,
        "partition_coefficient": float(squared.sum(axis=0).mean()),
    }
