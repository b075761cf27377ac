"""Compare labels with a truth, after the best one-to-one matching of their classes."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

# How many pixels have each pair (label, true class). Tallies of blocks add up.
Tally = Counter[tuple[float, float]]
_CHUNK = 1 << 22
_MISMATCH, _FEW_CLASSES = 3, 10  # beyond both, a wrong k is no likely cause


@dataclass(frozen=True)
class Score:
    """Agreement with a truth, in percent.

    `sa` is the share of correctly labelled pixels. `dice` and `jaccard` have one entry for each
    true class, in the order of the truth's values.
    """

    sa: float
    dice: list[float]
    jaccard: list[float]


def score(
    labels: ArrayLike, truth: ArrayLike, mask: ArrayLike | None = None, *, as_numbered: bool = False
) -> Score:
    """Score `labels` against `truth`, over the pixels where `mask` is not zero.

    Each distinct value of either array is a class, and the two need not be numbered alike. An
    array with one more axis than the other holds colors. Pixels whose truth is NaN are left out,
    and so are those that a masked array hides. With `as_numbered`, classes are paired by the order
    of their values, so that swapped classes count as wrong.
    """
    hidden = [np.ma.getmaskarray(a) for a in (labels, truth, mask) if np.ma.isMaskedArray(a)]
    labels = np.asarray(labels)
    truth = np.asarray(truth)
    if truth.shape[:-1] == labels.shape and truth.ndim:
        truth = color_classes(truth)
    elif labels.shape[:-1] == truth.shape and labels.ndim:
        labels = color_classes(labels)
    inside = None if mask is None else np.asarray(mask)
    for name, other in (("truth", truth), ("mask", inside)):
        if other is not None and other.shape != labels.shape:
            raise ValueError(f"the {name} has shape {other.shape}; give one of {labels.shape}")
    for part in hidden:
        shown = ~(part if part.shape == labels.shape else part.any(axis=-1))
        inside = np.where(shown, True if inside is None else inside, False)
    return score_tally(tally(labels, truth, inside), as_numbered)


def color_classes(colors: np.ndarray) -> np.ndarray:
    """One number for each distinct color along the last axis, in the colors' order."""
    if colors.shape[-1] == 1:
        return colors[..., 0]
    if colors.dtype.kind in "ub" and colors.itemsize * colors.shape[-1] <= 6:
        places = (1 << 8 * colors.itemsize) ** np.arange(colors.shape[-1])[::-1]
        return colors @ places
    codes = np.unique(colors.reshape(-1, colors.shape[-1]), axis=0, return_inverse=True)[1]
    return codes.reshape(colors.shape[:-1])


def tally(labels: np.ndarray, truth: np.ndarray, inside: np.ndarray | None = None) -> Tally:
    """Count the pairs, a chunk at a time."""
    pairs: Tally = Counter()
    labels = labels.ravel()
    truth = truth.ravel()
    inside = None if inside is None else inside.ravel()
    for start in range(0, labels.size, _CHUNK):
        part = slice(start, start + _CHUNK)
        found = labels[part]
        true = truth[part]
        keep = true == true
        if inside is not None:
            keep &= (inside[part] != 0) & (inside[part] == inside[part])
        found = np.nan_to_num(found, nan=-np.inf) if found.dtype.kind == "f" else found
        (names, rows) = _numbered(found[keep])
        (classes, columns) = _numbered(true[keep])
        codes = rows.astype(np.int64) * len(classes) + columns
        if len(names) * len(classes) <= 1 << 16:
            counts = np.bincount(codes)
            codes = np.flatnonzero(counts)
            counts = counts[codes]
        else:
            codes, counts = np.unique(codes, return_counts=True)
        for code, count in zip(codes.tolist(), counts.tolist(), strict=True):
            pairs[names[code // len(classes)], classes[code % len(classes)]] += count
    return pairs


def _numbered(values: np.ndarray) -> tuple[list[float], np.ndarray]:
    if values.dtype in (np.uint8, bool):
        return list(range(256)), values
    names, numbers = np.unique(values, return_inverse=True)
    return names.tolist(), numbers


def matching(pairs: Tally, as_numbered: bool = False) -> dict[float, float]:
    """The true class that each label stands for. Labels without a partner are left out."""
    if not pairs:
        raise ValueError("there is no pixel to score; check the mask and the truth")
    names, classes = (sorted(set(side)) for side in zip(*pairs, strict=True))
    if as_numbered:  # where one side lacks a class, equal values still say what belongs together
        is_part = set(names) < set(classes) or set(classes) < set(names)
        shared = {name: name for name in set(names) & set(classes)}
        return shared if is_part else dict(zip(names, classes, strict=False))
    favorite = {label: true for (label, true), _ in reversed(pairs.most_common())}
    if len(set(favorite.values())) == len(favorite):
        return favorite  # each label has its own best class, so no search can do better
    from scipy.optimize import linear_sum_assignment

    if len(names) * len(classes) > 1 << 26:
        raise ValueError(
            f"{len(names)} labels and {len(classes)} true classes are too many to match; "
            "check that both are label maps"
        )
    rows, columns = ({name: i for i, name in enumerate(side)} for side in (names, classes))
    table = np.zeros((len(names), len(classes)))
    for (label, true), count in pairs.items():
        table[rows[label], columns[true]] = count
    chosen = zip(*linear_sum_assignment(table, maximize=True), strict=True)
    return {names[row]: classes[column] for row, column in chosen}


def mismatch_warnings(pairs: Tally) -> list[str]:
    """A warning if one side has far more classes than the other."""
    labels, classes = (len(set(side)) for side in zip(*pairs, strict=True))
    few, many = sorted((labels, classes))
    if many <= _MISMATCH * few or many <= _FEW_CLASSES:
        return []
    return [
        f"the truth has {classes} values and the label map {labels}: one was probably saved as "
        "JPEG or resized smoothly, or numbers its objects; give one value for each class, as PNG"
    ]


def score_tally(pairs: Tally, as_numbered: bool = False) -> Score:
    partner = {true: label for label, true in matching(pairs, as_numbered).items()}
    found: Counter[float] = Counter()
    wanted: Counter[float] = Counter()
    for (label, true), count in pairs.items():
        found[label] += count
        wanted[true] += count
    dice = []
    jaccard = []
    right = 0
    for true in sorted(wanted):
        both = pairs[partner[true], true] if true in partner else 0
        sizes = wanted[true] + (found[partner[true]] if true in partner else 0)
        dice.append(200 * both / sizes)
        jaccard.append(100 * both / (sizes - both))
        right += both
    return Score(100 * right / wanted.total(), dice, jaccard)
