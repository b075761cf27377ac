"""The result of one input, as it stands in a JSON line and in a label map."""

import math
import statistics
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from segfcm._text import with_flags

if TYPE_CHECKING:
    from segfcm._io.source import Source
    from segfcm._measure.scoring import Tally
    from segfcm._model import Result


Record = dict[str, Any]
VERSION = 1  # of JSON lines and reports
_STRAY_PIXELS = 8
_LEAST_INVENTED = 0.05  # percent of the scored pixels; fewer are strays, and no class
_ONLY_STORED = (
    *("version", "made_from", "batch", "box", "spacing", "unit", "size_origin"),
    *("labels", "place", "is_named"),
)


def of_result(result: "Result", source: "Source | None", file_warnings: list[str]) -> Record:
    said = source.size_in_words if source else None
    in_time = source.time_in_words(source.size("t")) if source else None
    record = {
        "classes": len(result.centers),
        "centers": result.centers.tolist(),
        "label_values": result.label_values,
        "names": result.names,
        **of_counts(result.counts, source),
        "reliability": result.reliability,
        "preset": result.preset,
        "reasons": [*result.reasons, *filter(None, [said, in_time])],
        "iterations": result.iterations,
        "converged": result.converged,
        "objective": result.objective if math.isfinite(result.objective) else None,
        "settings": result.settings,
        "warnings": [*file_warnings, *map(with_flags, result.warnings)],
    }
    if said:
        record["_pixel_size"] = (
            said  # a key with an underscore is for the terminal or the page alone
        )
    if result.stroke_accuracy is not None:
        record["stroke_accuracy"] = result.stroke_accuracy
    if result.runner_up:
        record["runner_up"] = result.runner_up
    if result.gamma_curve is not None:
        record["gamma_curve"] = [{"gamma": g, "error": error} for g, error in result.gamma_curve]
    return record


def of_counts(counts: list[int], source: "Source | None") -> Record:
    record: Record = {"counts": counts}
    record["shares"] = shares(record)
    if source and source.pixel_size:
        record |= {"sizes": _sizes(counts, source), "size_unit": source.pixel_size[1]}
    if source and source.size("t") > 1:
        record["frames"] = source.size("t")
    return record


def _sizes(counts: Sequence[float], source: "Source") -> list[float]:
    """In a time series, each is the mean over the time points."""
    assert source.pixel_size
    return [count * source.pixel_size[0] / source.size("t") for count in counts]


def shares(record: Record) -> list[float]:
    """Each class's percent of the labelled pixels."""
    return [100 * count / (sum(record["counts"]) or 1) for count in record["counts"]]


def of_memberships(sums: list[float], source: "Source") -> Record:
    """Sizes in which a mixed pixel counts in part for each of its classes."""
    return {"soft_counts": sums} | (
        {"soft_sizes": _sizes(sums, source)} if source.pixel_size else {}
    )


def scored(record: Record, pairs: "Tally", as_numbered: bool = False) -> Record:
    from segfcm._measure import scoring

    score = scoring.score_tally(pairs, as_numbered)
    warnings = [*record.get("warnings", ()), *scoring.mismatch_warnings(pairs)]
    partners = scoring.matching(pairs, as_numbered)
    return record | {
        "_true_classes": _true_classes(record, pairs, partners),
        "_invented": _invented(record, pairs, partners),
        "sa": score.sa,
        "dice": score.dice,
        "jaccard": score.jaccard,
        "warnings": warnings,
    }


def _label_name(record: Record, label: float) -> str:
    names: dict[float, str] = dict(zip(labels_of(record), record.get("names") or (), strict=False))
    return str(names.get(label, f"label {label:g}"))


def _invented(record: Record, pairs: "Tally", partners: dict[float, float]) -> list[str]:
    """The labels that stand for no true class, each with its share of the scored pixels."""
    found = defaultdict[float, float](float)
    total = pairs.total()
    for (label, _), count in pairs.items():
        found[label] += 0 if label in partners else 100 * count / total
    each = sorted(found.items())
    return [f"{_label_name(record, label)} ({n:.3g}%)" for label, n in each if n > _LEAST_INVENTED]


def _true_classes(record: Record, pairs: "Tally", partners: dict[float, float]) -> list[str]:
    """Each one's value in the truth, and the label that stands for it."""
    found = {true: _label_name(record, label) for label, true in partners.items()}
    values = sorted({true for _, true in pairs})
    return [f"true class {true:.10g} ({found.get(true, 'not found')})" for true in values]


def stored(record: Record, origin: Record, source: "Source") -> str:
    """The text that a label map carries, so that a resumed batch can check and report it."""
    from segfcm._io.source import stamp_text

    own = {**origin, "spacing": source.spacing, "unit": source.unit}
    return stamp_text(own | {"size_origin": source.size_origin} | public(record))


def public(record: Record) -> Record:
    return {key: value for key, value in record.items() if not key.startswith("_")}


def reported(stored: Record) -> Record:
    """A restored record as a JSON line has it."""
    found = {key: value for key, value in stored.items() if key not in _ONLY_STORED}
    return found | {"shares": shares(found)}


def name_of(record: Record) -> str:
    return f"{record['input']}, page {record['page']}" if "page" in record else str(record["input"])


def started(name: object, page: int | None = None) -> Record:
    return {"version": VERSION, "input": str(name)} | ({"page": page} if page else {})


@contextmanager
def failure_noted(record: Record) -> Iterator[None]:
    """One input's failure must not stop the others: it turns their record into an error."""
    try:
        yield
    except BrokenPipeError:
        raise
    except Exception as error:
        if isinstance(error, MemoryError):
            cause = (
                "the memory ran out; use fewer classes, or work block by block with -o NAME.zarr"
            )
        elif isinstance(error, ValueError | OSError):
            cause = with_flags(error)
        else:
            cause = f"segfcm failed ({type(error).__name__}: {error}); please report this as a bug"
        first = started(record["input"], record.get("page"))
        record.clear()
        record |= first | {"error": cause}


class UsualCenters:
    """The median center of each label, over the records that have that class."""

    def __init__(self) -> None:
        self._centers: dict[tuple[int, str], list[list[float]]] = defaultdict(list)
        self._is_rgb = False

    def add(self, record: Record) -> None:
        pairs = zip(labels_of(record), record.get("centers") or (), strict=False)
        for at, (label, center) in enumerate(pairs):
            if record["counts"][at]:
                self._centers[label, record["names"][at] if record.get("names") else ""].append(
                    center
                )
        self._is_rgb |= record.get("_is_rgb", False)

    def __iter__(self) -> Iterator[tuple[int, str, list[float], bool]]:
        """Each label, its name, its center, and whether that is a color."""
        for (label, name), centers in sorted(self._centers.items()):
            channels = statistics.mode(map(len, centers))
            columns = zip(*(center for center in centers if len(center) == channels), strict=True)
            yield label, name, [*map(statistics.median, columns)], self._is_rgb and channels == 3


def is_one_class(record: Record) -> bool:
    """Whether one class has all of it, but for a few stray pixels."""
    counts = record.get("counts")
    return bool(counts and sum(counts) - max(counts) <= _STRAY_PIXELS)


def labels_of(record: Record) -> list[int]:
    return record.get("label_values") or list(range(1, record.get("classes", 0) + 1))


def class_names(record: Record) -> list[str]:
    return record.get("names") or [f"label {label}" for label in labels_of(record)]
