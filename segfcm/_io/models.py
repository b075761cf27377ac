"""Saved models. docs/batches.md has the format; later releases must read every version."""

import json
from pathlib import Path

from segfcm._io.atomic import atomic_write
from segfcm._io.source import FileProblem
from segfcm._settings import FIXED, Settings, as_init

_FORMAT = "segfcm model"
_VERSION = 1
_LARGEST = 1 << 26


def save(path: Path, settings: Settings) -> None:
    """`settings` have fixed centers and a `from:` scale."""
    kept = settings.as_dict()
    del kept["init"]
    rows = settings.centers
    centers = rows if len(rows) > 1 else [[value] for value in rows[0]]
    model = {"format": _FORMAT, "version": _VERSION, "centers": centers, "settings": kept}
    with atomic_write(path) as file:
        file.write(json.dumps(model, indent=2).encode() + b"\n")


def load(path: Path) -> Settings:
    try:
        with open(path, "rb") as file:
            model = json.loads(file.read(_LARGEST))
        if model["format"] != _FORMAT:
            raise ValueError("it has another format")
        if (version := model["version"]) == _VERSION:
            settings = Settings.of(**model["settings"], init=FIXED + as_init(model["centers"]))
            if not settings.centers or settings.classes != len(model["centers"]):
                raise ValueError("its centers do not match its classes")
            return settings
    except OSError as error:
        raise FileProblem(f"it cannot be read ({error.strerror}); check the path") from None
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        detail = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise FileProblem(
            f"it is not a segfcm model ({detail}); make one with --save-model"
        ) from None
    raise FileProblem(f"it has version {version}, but this segfcm reads {_VERSION}; upgrade segfcm")
