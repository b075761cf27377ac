"""`-k auto`: how many classes there are, and the runner-up. Lower scores are better."""

from dataclasses import replace

import numpy as np

from segfcm._auto.filters import with_smoothing, without_outliers
from segfcm._auto.presets import preset_of
from segfcm._chain import WorkingImage
from segfcm._fcm import kmeans, starts
from segfcm._fcm.starts import NO_VALLEY, description_length, split_and_merge, valley_height
from segfcm._image.blocks import survey
from segfcm._image.image import Array, Image
from segfcm._image.pixels import Windows, condensed, few_values, sample_indices, sample_pixels
from segfcm._image.working import fit_intervals
from segfcm._settings import Scale, Settings
from segfcm._steps.shading import ShadingFitter
from segfcm._text import Message

_MOST_IN_IMAGES = 10  # classes that are tried
_MOST_WITH_SHADING = 6  # the same, where a field is fitted too
_MOST_IN_TABLES = 40  # the same for rows
_MOST_LEVELS = 32  # an image with no more values than this, in flat areas, has a class for each
_DENOISED_AS = 4  # classes; it errs toward too much smoothing, which merges no levels
_SAMPLE = 12_288
# In nats for each pixel.
_PRICE = 0.1  # what a further class, or a shading field, has to save
_NO_VALLEY_PRICE = 0.3  # the same for classes with no valley between them
_CLEAR = -0.7  # a score below which no shading field is tried
_VARIANCE_FLOOR = 1e-4  # of the total; classes so tight gain nothing from being tighter

_ROWS_IN_CLUSTER = 10  # on average, at least
_MANY_CLUSTERS = 4  # among more, the silhouette would rather merge two that are close
_SILHOUETTE_SLACK = 0.02  # how much worse its score may be for splitting those again
_CLUSTER_PRICE = 0.03  # how much shorter that has to make the description


def choose_class_count(
    sample: WorkingImage, settings: Settings, scale: Scale
) -> tuple[int, int | None]:
    """k, and the runner-up if k is counted. A named preset separates objects and background."""
    if (priors := sample.image.layers.get("priors")) is not None:
        if settings.classes not in ("auto", len(priors)):
            raise ValueError(
                Message(
                    f"there are {len(priors)} `priors`, not `classes={settings.classes}`; "
                    "leave `classes` out"
                )
            )
        return len(priors), None
    if settings.classes != "auto":
        return settings.classes, None
    if settings.names:
        return len(settings.names), None
    if given := settings.centers:
        channels = given.channels or (1 if settings.transform else sample.image.channels)
        return max(2, given.size // channels), None
    if count := preset_of(settings.preset).classes:
        return count, None
    if isinstance(settings.transform, tuple):
        sample = sample.then(settings.transform)
    scores = _table_scores(sample.image, scale) if sample.image.is_table else _image_scores(sample)
    ranked = sorted(scores, key=scores.__getitem__) or [2]
    return ranked[0], ranked[1] if len(ranked) > 1 else 3 if ranked[0] == 2 else 2


def _image_scores(sample: WorkingImage) -> dict[int, float]:
    """A named model is counted on a denoised copy too."""
    few = few_values(sample.image, _MOST_LEVELS)
    levels = len(few[1]) if few else np.inf
    if levels <= 2:
        return {}
    blocks = survey(sample.image, 1 << 21, 256)
    sample = replace(sample, image=blocks, classes=_DENOISED_AS, steps=())
    denoised = with_smoothing(without_outliers(sample))
    if levels <= _MOST_LEVELS and not denoised.steps:
        return {int(levels): 0, int(levels) - 1: 1}
    # Pixels on borders lie between the classes, and would fill the valleys that tell them apart.
    image = denoised.image
    windows = Windows.of(denoised.image, _SAMPLE)
    flat = windows.squared_gradients <= np.median(windows.squared_gradients)
    points = windows.middle[:, flat]
    variance = float(points.var(axis=1, dtype=float).sum())
    scores = {k: _score(points, k, variance) for k in range(2, _MOST_IN_IMAGES + 1)}
    if min(scores.values()) > _CLEAR and image.count > ShadingFitter.FEWEST_PIXELS:
        is_gain = image.to_input(points.mean(axis=1)).min() > 0
        for k in range(2, _MOST_WITH_SHADING + 1):
            shading = ShadingFitter(image, is_gain, k).of_degree(2).shading
            even = shading.removed_at(image, sample_indices(image, _SAMPLE)[flat])
            scores[k] = min(scores[k], _score(even, k, variance) + _PRICE)
    return scores


def _score(values: Array, count: int, variance: float) -> float:
    """The length of a pixel's description with `count` classes, less that with one class."""
    points, mass = condensed(values, count)
    if len(mass) < count or not variance:
        return np.inf
    random = np.random.default_rng(0)
    partitions = [starts.best_means(points, mass, count, random)]
    if len(mass) > 2 * count:
        partitions.append(split_and_merge(points, mass, count, random))
    least = min(
        description_length(partition, _VARIANCE_FLOOR * variance)
        + _NO_VALLEY_PRICE * (valley_height(points, mass, partition) > NO_VALLEY)
        for partition in partitions
    )
    return least + _PRICE * count - 0.5 * float(np.log(variance))


def _table_scores(image: Image, scale: Scale) -> dict[int, float]:
    """Minus the silhouette, with each cluster stood in for by its center."""
    low, high = np.transpose(fit_intervals(image, scale.kind, scale.intervals))
    points = ((image.to_input(sample_pixels(image, 2048).T) - low) / (high - low)).T
    mass = np.ones(points.shape[1])
    scores = {}
    lengths = {}
    for count in range(2, min(_MOST_IN_TABLES, len(mass) // _ROWS_IN_CLUSTER) + 1):
        found = starts.best_means(points, mass, count, np.random.default_rng(0))
        distances = [np.sqrt(kmeans.nearest(points, center[None])[1]) for center in found.centers]
        own, other = np.partition(distances, 1, axis=0)[:2]
        scores[count] = float(np.mean(own / np.maximum(other, 1e-30)))
        further_axes = (len(points) - 1) / 2 * np.log(found.variance + 1e-30)
        lengths[count] = description_length(found) + further_axes
    if scores and (best := min(scores, key=scores.__getitem__)) > _MANY_CLUSTERS:
        while (
            scores.get(best + 1, 1) < scores[best] + _SILHOUETTE_SLACK
            and lengths[best + 1] < lengths[best] - _CLUSTER_PRICE
        ):
            best += 1
        scores[best] = 0
    return scores
