"""From lists of settings to every combination that makes sense. This module imports no NumPy."""

import itertools
from typing import Any

from segfcm._settings import DECLARATIONS, MODELS, STARTS, Settings, parse
from segfcm._solver.objective import KERNELS, NEIGHBORS, NUMBERS, PENALTIES
from segfcm._text import SettingsError, flag

_MOST = 5000


def combinations(given: dict[str, Any], rank: int) -> list[Settings]:
    """Each value may be a comma-separated list, or `all`.

    Presets run with `auto` unless models are named. Otherwise, with no model or `all`, a model is
    tried with each kernel and penalty that it can have. A model passes over a listed setting that
    it has no use for, as long as another model uses it.
    """
    lists = {name: _values(name, value, rank) for name, value in given.items() if value is not None}
    if "preset" in lists and "model" not in lists:
        lists["model"] = ["auto"]
    every_model = "model" not in lists or given.get("model") == "all"
    models = [parse("model", model) for model in lists.pop("model", MODELS)]
    for name, values in lists.items():
        lists[name] = [parse(name, value) for value in values]
    found: dict[Settings, None] = {}
    for model in models:
        own = lists | {"model": [model]}
        if model != "auto":
            for name, letter, choices in (("kernel", "k", KERNELS), ("penalty", "p", PENALTIES)):
                fitting = choices[1:] if letter in model else choices[:1]
                if name in lists:
                    own[name] = [value for value in lists[name] if value in fitting]
                    if not own[name] and not every_model:
                        own[name] = lists[name] if len(models) == 1 else [None]
                elif every_model and letter in model:
                    own[name] = list(fitting)
        for choice in itertools.product(*own.values()):
            found[_settings(dict(zip(own, choice, strict=True)), len(models) == 1)] = None
            if len(found) > _MOST:
                raise SettingsError(f"the lists make more than {_MOST} combinations; shorten them")
    for name in ("kernel", "penalty", "gamma"):
        if name in lists and not any(getattr(settings, name) in lists[name] for settings in found):
            raise SettingsError(f"none of the models uses this {flag(name)}; add a model that does")
    return list(found)


def _values(name: str, value: Any, rank: int) -> list[Any]:
    if not isinstance(value, str):
        return [value]
    if value == "all":
        choices = NEIGHBORS[rank] if name == "neighbors" else DECLARATIONS[name].choices
        if not choices:
            raise SettingsError(f"{flag(name)} has no fixed choices; list the values, as in 1.5,2")
        return [choice for choice in choices if (name, choice) != ("preset", "auto")]
    parts = [part.strip() for part in value.split(",")]
    return [value] if name == "init" and not set(parts) <= set(STARTS) else parts


def _settings(chosen: dict[str, Any], strict: bool) -> Settings:
    """Drop what this combination has no use for, so that it is not run twice."""
    model = chosen["model"]
    unused = []
    if (model in ("mfcm", "kmfcm") and not strict) or chosen.get("penalty") == "none":
        unused += ["gamma", "neighbors"]
    kernel = chosen.get("kernel") or ("linear" if model in ("mfcm", "pmfcm") else "rbf")
    owners = {"kernel": kernel, "weight": chosen.get("weight") or "l2"}
    unused += [name for name, (owner, kinds) in NUMBERS.items() if owners[owner] not in kinds]
    return Settings.checked(**{name: v for name, v in chosen.items() if name not in unused})
