"""What an image and its classes look like, and the exposure at which another image shows them.

A pixel is described by the mean of its 3×3 window in each channel, and by that window's deviation.
Each class is a Student's t distribution of those, so that specks and debris count for little.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from segfcm._fcm import kmeans
from segfcm._image.image import Array, Image
from segfcm._image.local import window_offsets
from segfcm._image.pixels import sample_indices, sample_pixels, values_around
from segfcm._image.thumbnail import Scales

MOST_MISFIT = 0.6  # nats for each pixel; with more, an image does not show these classes
PRESENT = 0.01  # the least share of a class that an image has
_SAMPLE = 2048  # pixels that describe an image
_FEWEST_POINTS = 4  # of them, for a class to be described
_MOST_CHANNELS = 8  # with more, their mean is taken
_DEGREES = 4  # of freedom of each class's t distribution, whose tails hold the mixed pixels
_ROUNDS = 10  # of expectation maximization
_LEAST_DEVIATION = 0.005  # of the range
_WITNESSES = 25  # as how many independent pixels an image counts against the priors
_USUAL_GAIN = 0.6  # the logarithm of the ratio of two images' exposures
_USUAL_OFFSET = 0.25  # between two images, as a share of the range
_LACKING_COST = 0.4  # times the Kullback-Leibler divergence of the shares
_OFF_BACKGROUND = 3  # nats, for a gain that is e times that of the background
_OFF_ONE = 0.5  # nats, for a gain of e
_THE_SAME = 0.15  # of the gap
_NEAR = 0.5  # of the gap
_USUAL_AWAY = 0.6  # of the gap: so far may an empty image lie from the commoner class
_LEAST_GAP = 4  # deviations; classes that are closer differ in more than is described here
_USUAL_SHARES = 0.05  # how far an image's shares are drawn to the profile's


Appearance = tuple[float, ...]
ALIKE = 1.1  # the distance up to which images are of one kind
_MOST_COLORS = 4
_SIZE_AT_MOST = 0.6  # the size that stands out may be that of the grain in one image alone


class PixelFeatures(NamedTuple):
    """The descriptions (channels + 1, n) of the pixels at these flat indices."""

    indices: Array
    points: Array

    @classmethod
    def of(cls, image: Image, size: int = _SAMPLE) -> "PixelFeatures":
        """Of an image as it was read."""
        chosen = sample_indices(image, size)
        windows = values_around(image, chosen, window_offsets(image.window_radii))[0].astype(float)
        is_finite = np.isfinite(windows).all(axis=(0, 1))
        size = np.abs(windows[..., is_finite]).max(initial=1e-300)
        windows = windows[..., is_finite]
        gray = windows.mean(axis=0)
        means = (windows if len(windows) <= _MOST_CHANNELS else gray[None]).mean(axis=1)
        return cls(chosen[is_finite], np.vstack([means, (gray / size).std(axis=0) * size]))


class Match(NamedTuple):
    """An image's values are `gain` times the profile's, plus `offset`.

    Attributes:
        classes: Of each described pixel, from 0.
        misfit: Nats for each pixel, above those of the image that the profile is of.
    """

    gain: float
    offset: float
    classes: Array
    misfit: float

    @property
    def present(self) -> int:
        """The number of classes that the image has."""
        return int(np.sum(np.bincount(self.classes) > PRESENT * len(self.classes)))


@dataclass(frozen=True, eq=False)
class ClassModel:
    """`means` and `covariances` of each class, in units of the range from `low` to `high`."""

    low: float
    high: float
    means: Array
    covariances: Array
    shares: Array
    usual_cost: float = 0.0

    @classmethod
    def of(cls, points: Array, classes: Array, count: int) -> "ClassModel | None":
        """From described pixels and their classes. None if a class has too few."""
        sizes = np.bincount(classes, minlength=count)
        if sizes.min() < _FEWEST_POINTS:
            return None
        low, high = np.quantile(points[:-1], (0.002, 0.998)).tolist()
        if not high > low:
            return None
        scaled = _scaled(points, low, high)
        members = [scaled[:, classes == k] for k in range(count)]
        means = np.array([np.median(own, axis=1) for own in members])
        covariances = np.array([*map(_scatter, members, means)])
        found = cls(low, high, means.round(5), covariances.round(7), (sizes / sizes.sum()).round(5))
        return replace(found, usual_cost=round(found.match(points).misfit, 4))

    @staticmethod
    def size_for(channels: int) -> int:
        """How many numbers describe a pixel."""
        return 1 + (channels if channels <= _MOST_CHANNELS else 1)

    def exposed(self, gain: float, offset: float) -> "ClassModel":
        """These classes at another exposure."""
        return replace(self, low=gain * self.low + offset, high=gain * self.high + offset)

    def ordered(self, order: Array) -> "ClassModel":
        """With the class `order[0]` first."""
        covariances = self.covariances[order]
        shares = self.shares[order]
        return replace(self, means=self.means[order], covariances=covariances, shares=shares)

    def match(self, points: Array, heeds_background: bool = False) -> Match:
        """The likeliest exposure, by expectation maximization from several starts at once.

        The scaled points x become a·x + b. An image may lack any of the classes. A match that
        `heeds_background` stays near the `background_gain`.
        """
        x = _scaled(points, self.low, self.high).clip(-1e6, 1e6)
        size, count = x.shape
        whitening = np.linalg.inv(np.linalg.cholesky(self.covariances))
        volumes = np.linalg.slogdet(self.covariances)[1][:, None] / 2
        xs = whitening @ x
        es = whitening[..., :-1].sum(axis=2, keepdims=True)
        ms = whitening @ self.means[..., None]
        xx, xe, xm, ee, em, mm = (
            (p * q).sum(axis=1)
            for p, q in ((xs, xs), (xs, es), (xs, ms), (es, es), (es, ms), (ms, ms))
        )
        a, b = (each[:, None, None] for each in self._starts(x[:-1].mean(axis=0)))
        shares = self.shares[:, None]
        for turn in range(_ROUNDS + 1):
            squares = a * (a * xx + 2 * (b * xe - xm)) + b * (b * ee - 2 * em) + mm
            tails = 1 + np.maximum(squares, 0) / _DEGREES
            density = shares * np.exp(-volumes - (_DEGREES + size) / 2 * np.log(tails)) + 1e-300
            total = density.sum(axis=1, keepdims=True)
            if turn == _ROUNDS:
                break
            density /= total
            shares = density.mean(axis=2, keepdims=True) + _USUAL_SHARES * self.shares[:, None]
            shares /= 1 + _USUAL_SHARES
            weights = density / tails * (1 + size / _DEGREES)
            sxx, sxe, sxm, see, sem = (
                (weights * term).sum(axis=(1, 2), keepdims=True) for term in (xx, xe, xm, ee, em)
            )
            p = np.maximum(sxx - sxe * sxe / see, 1e-9)
            q = sxm - sxe * sem / see
            a = (q + np.sqrt(q * q + 4 * p * count * size)) / (2 * p)
            b = (sem - a * sxe) / see
        a = a.ravel()
        b = b.ravel()
        costs = -np.log(total).mean(axis=(1, 2))
        zero = -self.low / (self.high - self.low)
        # An offset is small if either the input's 0 or the darkest value stays where it is.
        shifts = np.minimum(abs(a * zero + b - zero), abs(b))
        priors = (np.square(np.log(a) / _USUAL_GAIN) + np.square(shifts / _USUAL_OFFSET)) / 2
        # One broad class can explain almost anything, so it costs something to lack the others.
        lacking = np.log(self.shares / shares[..., 0]) @ self.shares * _LACKING_COST
        merits = size * (np.log(a) - priors / _WITNESSES) - costs - lacking
        if heeds_background:
            gains = [self.background_gain(points, each.argmax(axis=0)) for each in density]
            merits -= _OFF_BACKGROUND * np.square(np.log(a * gains)) + _OFF_ONE * np.square(
                np.log(a)
            )
        best = int(np.argmax(merits))
        classes = density[best].argmax(axis=0)
        gain, shift = self._through_medians(points, classes) or (1 / a[best], -b[best] / a[best])
        offset = self.low * (1 - gain) + shift * (self.high - self.low)
        return Match(float(gain), float(offset), classes, float(costs[best]) - self.usual_cost)

    def background_ratios(self, points: Array, classes: Array) -> tuple[float, float]:
        """The level and the noise of an image's largest class, as multiples of the usual ones.

        What is not above 0 tells nothing, and counts as usual.
        """
        background = int(np.bincount(classes).argmax())
        *levels, noise = np.median(points[:, classes == background], axis=1)
        *usual_levels, usual_noise = self.means[background] * (self.high - self.low)
        pairs = (np.mean(levels), np.mean(usual_levels) + self.low), (noise, usual_noise)
        level, noise = (own / usual if min(own, usual) > 0 else 1 for own, usual in pairs)
        return float(level), float(noise)

    def background_gain(self, points: Array, classes: Array) -> float:
        """The lesser of the exposures that those suggest.

        A camera's noise grows with the gain, and that of light with its root; this lies between.
        A bright background that is clipped has lost its noise, and is no sign of a weak exposure.
        """
        level, noise = self.background_ratios(points, classes)
        gray = points[:-1].mean(axis=0)
        usual_noise = self.means[np.bincount(classes).argmax(), -1] * (self.high - self.low)
        is_clipped = level >= 1 and gray.max() - np.median(gray) < usual_noise
        return level if is_clipped else float(min(level, noise**1.5))

    def as_one_class(self, points: Array, match: Match) -> Match:
        """For an empty image: the exposure at which all of it is the class that it is most like."""
        level = np.median(_scaled(points, self.low, self.high)[:-1], axis=1)
        away = np.linalg.norm(self.means[:, :-1] - level, axis=1) / kmeans.gaps(self.means).min()
        is_near = away.min() < _NEAR  # then no great change of exposure need be assumed
        nearest = np.argmin(np.square(away / _USUAL_AWAY) - np.log(self.shares))
        likest = nearest if is_near else np.bincount(match.classes).argmax()
        classes = np.full_like(match.classes, likest)
        gain = max(1 if is_near else match.gain, self.background_ratios(points, classes)[1])
        level = self.low + self.means[classes[0], :-1].mean() * (self.high - self.low)
        return Match(gain, float(np.median(points[:-1].mean(axis=0)) - gain * level), classes, 0)

    def background_shift(self, points: Array, classes: Array) -> float:
        """How far an image's largest class lies from its usual level, in its own deviations."""
        background = int(np.bincount(classes).argmax())
        own = _scaled(points[:, classes == background], self.low, self.high).clip(-1e6, 1e6)
        middle = np.median(own, axis=1)
        spread = 1.5 * np.median(np.linalg.norm(own[:-1] - middle[:-1, None], axis=0))
        shift = np.linalg.norm((middle - self.means[background])[:-1])
        return float(shift / max(np.hypot(spread, middle[-1]), _LEAST_DEVIATION / 10))

    def contrast(self, points: Array, classes: Array) -> float:
        """How far an image's own classes differ in the ways that these do, as a share of that.

        If two of them are much closer than any two of these, they count alone.
        """
        pair = [self._medians(points, classes), self.means]
        closest = kmeans.gaps(pair[0]).min() / (kmeans.gaps(pair[1]).min() or 1)
        theirs, ours = (each - each.mean(axis=0) for each in pair)
        return float(min(np.sum(theirs * ours) / (np.sum(ours * ours) or 1), closest))

    def _through_medians(self, points: Array, classes: Array) -> tuple[float, float] | None:
        """The line from these means to an image's medians. The likelihood overrates spreads."""
        present = np.bincount(classes, minlength=len(self.means)) > PRESENT * len(classes)
        theirs = self._medians(points, classes)[present]
        ours = self.means[present]
        is_level = np.broadcast_to(np.arange(len(points)) < len(points) - 1, ours.shape)
        terms = np.c_[ours.ravel(), is_level.ravel()]
        gain, shift = np.linalg.lstsq(terms, theirs.ravel(), rcond=None)[0]
        return (gain, shift) if present.sum() > 1 and gain > 0 else None

    def _starts(self, gray: Array) -> tuple[Array, Array]:
        """No change; all the classes over the image's range; and each class at its median."""
        levels = self.means[:, :-1].mean(axis=1)
        zero = -self.low / (self.high - self.low)
        low, middle, high = np.quantile(gray, (0.02, 0.5, 0.98))
        stretch = 0.9 / max(high - low, 1e-6)
        gains = ((levels - zero) / (middle - zero or 1)).clip(1e-6, 1e6)
        a = np.r_[1, stretch, gains]
        return a, np.r_[0, 0.05 - stretch * low, levels - gains * middle]

    def order(self, points: Array, classes: Array, by_color: bool) -> Array:
        """Which of an image's own classes is each of these.

        One that looks the same is the same. The others differ in the same directions.
        """
        pair = self._medians(points, classes), self.means
        theirs, ours = map(self._hues if by_color else self._whitened, pair)
        likeness = (ours - ours.mean(axis=0)) @ (theirs - theirs.mean(axis=0)).T
        apart = np.linalg.norm(ours[:, None] - theirs, axis=2)
        is_same = apart < _THE_SAME * kmeans.gaps(ours)[:, None]
        if by_color:  # only a background; one sky's cloud may have the hue of another's blue
            is_same &= np.arange(len(theirs)) == np.bincount(classes).argmax()
        likeness += 4 * np.ptp(likeness) * is_same
        order = np.argsort(pair[0][:, :-1].sum(axis=1))
        while True:  # swap two as long as that helps
            pairs = likeness[:, order]
            gains = pairs + pairs.T - pairs.diagonal() - pairs.diagonal()[:, None]
            if gains.max() <= 1e-9 * np.abs(likeness).max():
                return np.asarray(order)
            swapped = list(np.unravel_index(gains.argmax(), gains.shape))
            order[swapped] = order[swapped[::-1]]

    def displacement(self, points: Array, classes: Array, match: Match) -> float:
        """How far the image's own classes lie from these at most, in gaps to the nearest other."""
        exposed = np.vstack([points[:-1] - match.offset, points[-1]]) / match.gain
        theirs, ours = map(self._whitened, (self._medians(exposed, classes), self.means))
        gaps = np.maximum(kmeans.gaps(ours), _LEAST_GAP)
        return float(np.max(np.linalg.norm(theirs - ours, axis=1) / gaps))

    def _medians(self, points: Array, classes: Array) -> Array:
        x = _scaled(points, self.low, self.high).clip(-1e6, 1e6)
        own = (x[:, classes == k] if (classes == k).any() else x for k in range(len(self.means)))
        return np.array([np.median(each, axis=1) for each in own])

    def _whitened(self, means: Array) -> Array:
        """In deviations within the classes."""
        spread = np.tensordot(self.shares, self.covariances, 1)
        return means @ np.linalg.inv(np.linalg.cholesky(spread)).T

    def _hues(self, means: Array) -> Array:
        logs = np.log(np.maximum(means[:, :-1] + self.low / (self.high - self.low), 0) + 0.05)
        return np.asarray(logs - logs.mean(axis=1, keepdims=True))


def _scatter(points: Array, mean: Array) -> Array:
    """That of a t distribution, which the mixed pixels on a class's borders widen little."""
    away = points - mean[:, None]
    weights = np.ones(points.shape[1])
    for _ in range(_ROUNDS):
        scatter = (weights * away) @ away.T / len(weights) + _LEAST_DEVIATION**2 * np.eye(len(away))
        squares = np.sum(away * np.linalg.solve(scatter, away), axis=0)
        weights = (_DEGREES + len(away)) / (_DEGREES + squares)
    return np.asarray(scatter)


def _scaled(points: Array, low: float, high: float) -> Array:
    return np.vstack([points[:-1] - low, points[-1]]) / (high - low)


def appearance(image: Image, scales: Scales) -> Appearance:
    """The objects' size, whether thin things and most pixels are dark, and the colors."""
    pixels = image.to_input(sample_pixels(image, 4096).T)
    pixels = pixels / (np.abs(pixels).max() or 1)
    gray = pixels.mean(axis=1)
    low, middle, high = np.quantile(gray, (0.01, 0.5, 0.99))
    found = [np.log2(scales.objects) / 2.5, np.tanh(scales.skew)]
    found.append(2.2 * (middle - low) / (high - low or 1))
    if 1 < image.channels <= _MOST_COLORS:
        light = np.abs(pixels).mean(axis=0)
        hue = light / (light.sum() or 1)
        colorful = (pixels - np.outer(gray, hue * len(hue))).std() / (gray.std() or 1)
        found += [np.log2(colorful + 0.05) / 3, *(4 * hue)]
    return tuple(np.round(found, 3).tolist())


def distance(first: Appearance, second: Appearance) -> float:
    if len(first) != len(second):
        return np.inf
    apart = np.abs(np.subtract(first, second))
    return float(np.hypot(min(apart[0], _SIZE_AT_MOST), np.linalg.norm(apart[1:])))
