"""Each class's pixels and intensities, gathered box by box."""

from dataclasses import dataclass, field

import numpy as np

Array = np.ndarray


@dataclass(frozen=True)
class Moments:
    """For groups of pixels: how many are finite, their mean, and their summed squared deviation.

    Each is (channels, groups).
    """

    counts: Array
    means: Array
    squares: Array

    @classmethod
    def of(cls, values: Array, groups: Array, size: int) -> "Moments":
        """From values (channels, n), and each one's group, from 0 to `size` − 1."""
        found = []
        for channel in values:
            is_finite = np.isfinite(channel)
            channel, own = (
                (channel, groups) if is_finite.all() else (channel[is_finite], groups[is_finite])
            )
            counts = np.bincount(own, None, size)
            means = np.bincount(own, channel, size) / np.maximum(counts, 1)
            found.append((counts, means, np.bincount(own, np.square(channel - means[own]), size)))
        return cls(*np.swapaxes(found, 0, 1))

    def of_group(self, at: int) -> "Moments":
        own = np.s_[:, at, None]
        return Moments(self.counts[own], self.means[own], self.squares[own])

    def __add__(self, other: "Moments") -> "Moments":
        """Chan, Golub and LeVeque's update, which loses no precision far from 0."""
        counts = self.counts + other.counts
        step = other.means - self.means
        share = other.counts / np.maximum(counts, 1)
        squares = self.squares + other.squares + step**2 * self.counts * share
        return Moments(counts, self.means + step * share, squares)

    def columns(self) -> dict[str, Array]:
        """`mean_1`, `sd_1` and so on; NaN for a group with no finite pixel."""
        counts = np.where(self.counts > 0, self.counts, np.nan)
        found = dict[str, Array]()
        for number, (n, mean, squares) in enumerate(
            zip(counts, self.means, self.squares, strict=True), 1
        ):
            found |= {f"mean_{number}": mean + 0 * n, f"sd_{number}": np.sqrt(squares / n)}
        return found


@dataclass
class ClassTally:
    """By label: the pixels, and their moments if there is an image."""

    pixels: dict[int, int] = field(default_factory=dict)
    moments: dict[int, Moments] = field(default_factory=dict)

    def add(self, labels: Array, image: Array | None) -> None:
        """A box of whole numbers, and the same box of the image as (channels, ...)."""
        if labels.dtype.kind == "u" and labels.itemsize <= 2:
            values = np.arange(int(labels.max()) + 1)
            groups = labels.ravel()
        else:
            values, groups = np.unique(labels.ravel(), return_inverse=True)
        counts = np.bincount(groups)
        every = (
            None
            if image is None
            else Moments.of(image.reshape(len(image), -1), groups, len(counts))
        )
        for at in np.flatnonzero(counts).tolist():
            label = int(values[at])
            self.pixels[label] = self.pixels.get(label, 0) + int(counts[at])
            if every:
                own = every.of_group(at)
                self.moments[label] = self.moments[label] + own if label in self.moments else own
