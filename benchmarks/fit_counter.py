"""Fit the small network with which `count` judges its candidates, and score it on unseen kinds.

python benchmarks/fit_counter.py SHARED_FOLDER [--write]

The network sees only a candidate's measures, and predicts how well it overlaps a true object.
"""

import argparse
import json
import os
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest import mock

for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(_name, "1")  # each core runs an image of its own

import numpy as np
from countable import COUNTS, NUCLEI, Array, Countable, generated, overlaps, read_kind
from tables import table

import segfcm
from segfcm._api import as_image
from segfcm._batch.modes import Shared
from segfcm._count import candidates, selection
from segfcm._count.counting import Segmented
from segfcm._count.search import Search
from segfcm._count.sizing import scales_to_try
from segfcm._count.specimen import Specimen, subsampled
from segfcm._measure.columns import Grid
from segfcm._settings import Settings

Layers = list[tuple[Array, Array]]
Examples = tuple[Array, Array]  # the network's inputs, and the targets
WIDTHS = (32, 16, 1)
STEPS, BATCH, RATE, DECAY = 12_000, 512, 0.004, 0.03
MOST_EXAMPLES = 1500  # of one search
GENERATED_WEIGHT = 5  # generated images count as so many real kinds
WORST, BEST = 0.35, 0.8  # the overlaps whose targets are 0 and 1


def specimen_of(case: Countable, diameter: float | None) -> Specimen:
    image = as_image(case.image, None, case.channel_axis, None)[0]
    settings = Settings(classes=2, preset=case.preset, diameter=diameter, threads=1)
    grid = Grid.upright((1,) * case.truth.ndim)
    segmented = Segmented(image, Shared().label(image, settings)[1], grid)
    return next(segmented.specimens(segmented.label_of(case.objects)))


def targets(case: Countable, labels: Array, factors: tuple[int, ...]) -> Array:
    """For each number in a reduced map. A dot asks for an object of about the usual size."""
    if not case.is_dotted:
        overlap = overlaps(labels, subsampled(case.truth, factors))
        return np.clip((overlap - WORST) / (BEST - WORST), 0, 1)
    places = (along // factor for along, factor in zip(case.truth.nonzero(), factors, strict=True))
    dots = np.bincount(labels[*places], None, labels.max() + 1)
    widths = np.sqrt(np.bincount(labels.ravel()) * np.prod(factors) * 4 / np.pi)
    away = np.abs(np.log(np.maximum(widths, 1) / case.diameter))
    return (dots == 1) * np.clip(1.4 - 2 * away, 0, 0.95)


def searches(case: Countable, random: np.random.Generator) -> Iterator[Search]:
    """With the diameter, as it may be given or estimated; and at each scale without it."""
    for factor in np.exp(random.uniform((-0.35, 0), (0, 0.35))):
        specimen = specimen_of(case, factor * case.diameter)
        if specimen.region.any():
            yield Search(replace(specimen, diameter=factor * case.diameter))
    specimen = specimen_of(case, None)
    for scale in scales_to_try(specimen):
        yield Search(replace(specimen, diameter=scale), knows_size=False)


def examples(case: Countable) -> list[Examples]:
    """Pieces of the class are few and matter most, so they are kept before the others."""
    random, found = np.random.default_rng(case.image.size + int(case.truth.max())), []
    for search in searches(case, random):
        searched = search.small.region | (search.maps[0].labels > 0)
        rows = []
        for each in (*search.maps, *search.in_doubt(searched)):
            numbers, inputs = search.described(each)
            rank = random.random(len(numbers)) * (1 if each.kind is candidates.Kind.LEVEL else 0.4)
            rows.append(np.c_[inputs, targets(case, each.labels, search.factors)[numbers], rank])
        every = np.vstack(rows).astype(np.float32)
        kept = every[np.argsort(every[:, -1])[:MOST_EXAMPLES]]
        found += [(kept[:, :-2], kept[:, -2])] if len(kept) else []
    return found


def fitted(kinds: dict[str, list[Examples]]) -> Layers:
    """By Adam on the cross-entropy. Each kind counts alike, and a search by its root."""
    inputs, wanted = (np.concatenate([e[at] for k in kinds.values() for e in k]) for at in (0, 1))
    weights = []
    for name, each in kinds.items():
        own = np.concatenate([np.full(len(y), len(y) ** -0.5) for _, y in each])
        weights.append(own / own.sum() * (GENERATED_WEIGHT if name == "generated" else 1))
    odds = np.cumsum(np.concatenate(weights))
    means, spreads = inputs.mean(axis=0), inputs.std(axis=0) + 1e-3
    inputs, random = (inputs - means) / spreads, np.random.default_rng(0)
    shapes = zip((inputs.shape[1], *WIDTHS), WIDTHS, strict=False)
    values = [v for a, b in shapes for v in (random.normal(0, a**-0.5, (a, b)), np.zeros(b))]
    firsts, seconds = ([0 * value for value in values] for _ in range(2))
    for step in range(1, STEPS + 1):
        batch = np.searchsorted(odds, random.random(BATCH) * odds[-1])
        rate = RATE * min(step / 200, (1 + np.cos(np.pi * step / STEPS)) / 2)
        for at, slope in enumerate(slopes(values, inputs[batch], wanted[batch])):
            firsts[at] += 0.1 * (slope - firsts[at])
            seconds[at] += 0.01 * (slope**2 - seconds[at])
            values[at] -= rate * (firsts[at] / (seconds[at] ** 0.5 + 1e-8) + DECAY * values[at])
    values[0] = values[0] / spreads[:, None]
    values[1] = values[1] - means @ values[0]
    return [(np.float32(a), np.float32(b)) for a, b in zip(values[::2], values[1::2], strict=True)]


def slopes(values: list[Array], inputs: Array, wanted: Array) -> list[Array]:
    outputs = [inputs]
    for weights, offsets in zip(values[::2], values[1::2], strict=True):
        outputs.append(np.tanh(outputs[-1] @ weights + offsets))
    error, found = (outputs.pop() + 1 - 2 * wanted[:, None]) / len(wanted), []
    for weights, below in zip(values[-2::-2], outputs[::-1], strict=True):
        found = [below.T @ error, error.sum(axis=0), *found]
        error = error @ weights.T * (1 - below**2)
    return found


def scores(case: Countable, layers: Layers) -> list[float]:
    """The error and F1 without the diameter, and with it."""
    found = []
    with mock.patch.object(selection, "_layers", lambda: layers):
        for diameter in (None, case.diameter):
            how = {"channel_axis": case.channel_axis, "preset": case.preset, "threads": 1}
            labels = segfcm.count(case.image, diameter, case.objects, **how).labels
            found += [case.error(labels), case.f1(labels)]
    return found


def write(layers: Layers) -> None:
    def short(values: Array) -> list:
        return np.round(values.astype(float), 4).tolist()

    lines = (json.dumps({"weights": short(a), "offsets": short(b)}) for a, b in layers)
    selection.WEIGHTS_FILE.write_text("[\n" + ",\n".join(lines) + "\n]\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shared", type=Path, help="the folder that holds data/")
    parser.add_argument("--write", action="store_true", help="replace the package's weights")
    asked = parser.parse_args()
    real = {kind: read_kind(asked.shared / "data", kind) for kind in COUNTS | NUCLEI}
    cases = real | {"generated": generated(range(400)) + generated(range(30), ndim=3)}
    with ProcessPoolExecutor() as pool:
        kinds = {k: [e for es in pool.map(examples, own) for e in es] for k, own in cases.items()}
        if asked.write:
            write(fitted(kinds))
        others = ({k: each for k, each in kinds.items() if k != kind} for kind in real)
        rows = {
            kind: np.mean([*pool.map(partial(scores, layers=layers), real[kind])], axis=0)
            for kind, layers in zip(real, map(fitted, others), strict=True)
        }
    for name, group in (("mean of counts", COUNTS), ("mean of nuclei", NUCLEI)):
        rows[name] = np.mean([rows[kind] for kind in group], axis=0)
    heads = ["", "error", "F1", "error, told the diameter", "F1, told the diameter"]
    lines = ([name, *(f"{x:.1f}" for x in row)] for name, row in rows.items())
    table("Each kind with a network that was fitted on the others", heads, lines)


if __name__ == "__main__":
    main()
