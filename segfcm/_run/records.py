"""The result of one input, as it stands in a JSON line."""

import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from segfcm._text import with_flags

if TYPE_CHECKING:
    from segfcm._measure.scoring import Score
    from segfcm._result import Result

Record = dict[str, Any]
VERSION = 1


def of_result(
    result: "Result", pixel_size: tuple[float, str] | None, file_warnings: list[str]
) -> Record:
    record = {
        "classes": len(result.centers),
        "centers": result.centers.tolist(),
        "label_values": result.label_values,
        "names": result.names,
        **of_counts(result.counts, pixel_size),
        "preset": result.preset,
        "reasons": result.reasons,
        "iterations": result.iterations,
        "converged": result.converged,
        "objective": result.objective if math.isfinite(result.objective) else None,
        "settings": result.settings,
        "warnings": [*file_warnings, *map(with_flags, result.warnings)],
    }
    if result.stroke_accuracy is not None:
        record["stroke_accuracy"] = result.stroke_accuracy
    if result.runner_up:
        record["runner_up"] = result.runner_up
    if result.gamma_curve is not None:
        record["gamma_curve"] = [{"gamma": g, "error": error} for g, error in result.gamma_curve]
    return record


def of_counts(counts: list[int], pixel_size: tuple[float, str] | None) -> Record:
    record: Record = {"counts": counts}
    record["shares"] = shares(record)
    if pixel_size:
        record |= {"sizes": [n * pixel_size[0] for n in counts], "size_unit": pixel_size[1]}
    return record


def shares(record: Record) -> list[float]:
    """Each class's percent of the labelled pixels."""
    return [100 * count / (sum(record["counts"]) or 1) for count in record["counts"]]


def of_score(score: "Score") -> Record:
    return {"sa": score.sa, "dice": score.dice, "jaccard": score.jaccard}


def stored(record: Record) -> str:
    """The text that a label map carries, so that a resumed batch can report it."""
    return json.dumps({"version": VERSION} | record)


def restored(text: str | None) -> Record | None:
    try:
        record = json.loads(text or "")
    except ValueError:
        return None
    return record if isinstance(record, dict) and record.get("version") == VERSION else None


def started(name: object) -> Record:
    return {"version": VERSION, "input": str(name)}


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
        name = record["input"]
        record.clear()
        record |= started(name) | {"error": cause}
