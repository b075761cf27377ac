"""From lists of settings to every combination that makes sense. This module imports no NumPy."""

import itertools
from typing import Any

from segfcm._settings import (
    KERNELS,
    MODELS,
    NEIGHBORS,
    PENALTIES,
    SCALES,
    STARTS,
    WEIGHTS,
    Settings,
    SettingsError,
    flag,
)

_ALL: dict[str, tuple[Any, ...]] = {
    "model": MODELS,
    "weight": WEIGHTS,
    "kernel": KERNELS,
    "penalty": PENALTIES,
    "scale": SCALES,
    "init": STARTS,
    "filter": ("none", "mean", "median", "impulse", "specks", "gaussian", "tv", "auto"),
    "bias": ("none", "gain", "offset", "dark", "bright", "auto"),
    "gamma": ("auto", "cv"),
}
_MOST = 5000


def combinations(given: dict[str, Any], rank: int) -> list[Settings]:
    """Each value may be a comma-separated list, or `all`.

    With no model, or `all`, a model is tried with each kernel and penalty that it can have. A
    model passes over a listed setting that it has no use for, as long as another model uses it.
    """
    lists = {name: _values(name, value, rank) for name, value in given.items() if value is not None}
    every_model = given.get("model") in (None, "all")
    models = [Settings.of(model=model).model for model in lists.pop("model", MODELS)]
    for name, values in lists.items():
        lists[name] = [getattr(Settings.of(**{name: value}), name) for value in values]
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
        if name not in (*_ALL, "neighbors"):
            raise SettingsError(f"{flag(name)} has no fixed choices; list the values, as in 1.5,2")
        return list(_ALL.get(name, NEIGHBORS[rank]))
    parts = [part.strip() for part in value.split(",")]
    return [value] if name == "init" and not set(parts) <= set(STARTS) else parts


def _settings(chosen: dict[str, Any], strict: bool) -> Settings:
    """Drop what this combination has no use for, so that it is not run twice."""
    model = chosen["model"]
    unused = []
    if (model in ("mfcm", "kmfcm") and not strict) or chosen.get("penalty") == "none":
        unused += ["gamma", "neighbors"]
    if model in ("mfcm", "pmfcm") or chosen.get("kernel") == "linear":
        unused += ["kernel_beta"]
    unused += ["kernel_theta"] * (chosen.get("kernel") not in ("poly", "tanh"))
    unused += ["kernel_degree"] * (chosen.get("kernel") != "poly")
    unused += ["weight_p"] * (chosen.get("weight") != "lp")
    unused += ["weight_beta"] * (chosen.get("weight") in (None, "l2", "l1-l2", "geman-mcclure"))
    return Settings.of(**chosen | dict.fromkeys(unused))
