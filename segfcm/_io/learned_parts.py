"""The part of a saved model that scribbles have trained. Nearness to the marks is never stored."""

from dataclasses import asdict
from typing import Any

import numpy as np

from segfcm._classify.context import Context
from segfcm._classify.learned import Learned, Smoothing
from segfcm._classify.regression import Additive
from segfcm._io.shared_parts import of_profile, profile_from
from segfcm._model import Classes
from segfcm._networks.weights import PUBLISHED
from segfcm._settings import parse
from segfcm._steps.features.context import ContextFeatures, TextureFeatures
from segfcm._steps.features.deep import DeepFeatures
from segfcm._steps.features.exposure import Exposure
from segfcm._steps.features.multiscale import Multiscale
from segfcm._text import require

Stored = dict[str, Any]
_TOLERANCE_OF_VERSION_4 = 1.15


def of_learned(classifier: Learned) -> Stored:
    features, context, smoothing = classifier.features, classifier.context, classifier.smoothing
    arrays = {"channel_weights": features.channel_weights, "colors": features.colors}
    arrays |= {"spans": features.spans, **asdict(classifier.additive)}
    learned: Stored = {"rank": features.rank, "exposure": asdict(features.usual)}
    if features.profile:
        learned |= {"profile": of_profile(features.profile), "tolerance": features.tolerance}
    if features.appearances:
        learned["appearances"] = features.appearances
    learned |= {name: values.tolist() for name, values in arrays.items()}
    if context:
        learned["context"] = _of_context(context)
    if smoothing:
        learned["smoothing"] = {"reach": smoothing.reach, "axis": smoothing.axis.tolist()}
    return {"learned": learned}


def _of_context(context: Context) -> Stored:
    stored: Stored = {"features": context.features.name}
    if isinstance(context.features, DeepFeatures):
        stored["networks"] = {each.name: each.sha256 for each in context.features.networks}
    arrays = {"weights": context.weights.T.tolist(), "bias": context.bias.tolist()}
    return stored | arrays | {"strength": context.strength}


def learned_from(stored: Stored, classes: Classes) -> Learned:
    count, context, smoothing = len(classes), None, None
    source = _context_features(stored["context"]) if "context" in stored else None
    try:
        features = _features(stored, count)
        terms = [np.array(stored[name], float) for name in ("knots", "weights", "bias")]
        size = len(features.reaches)
        require([each.shape for each in terms] == [(size, 2), (size, 3, count), (count,)])
        if source:
            weights, bias = (np.array(stored["context"][key], float) for key in ("weights", "bias"))
            require(weights.shape == (count, source.count(features)) and bias.shape == (count,))
            context = Context(source, weights.T.copy(), bias, float(stored["context"]["strength"]))
        if "smoothing" in stored:
            axis = np.array(stored["smoothing"]["axis"], float)
            require(axis.shape == features.channel_weights.shape)
            smoothing = Smoothing(int(parse("reach", stored["smoothing"]["reach"])), axis)
    except (ValueError, TypeError):
        raise ValueError("what it learned is incomplete") from None
    if not classes.own_labels:
        raise KeyError("labels")
    return Learned(features, Additive(*terms), classes.own_labels, context, smoothing)


def _features(stored: Stored, count: int) -> Multiscale:
    weights, colors, spans = (
        np.array(stored[name], float) for name in ("channel_weights", "colors", "spans")
    )
    usual = Exposure(*(float(stored["exposure"][key]) for key in ("black", "white", "noise")))
    require(spans.shape == (count, 2) and usual.range > 0)
    return Multiscale(
        stored["rank"],
        weights,
        colors.reshape(-1, len(weights)),
        usual,
        spans,
        profile=profile_from(stored["profile"], count, 1) if "profile" in stored else None,
        appearances=tuple(tuple(map(float, row)) for row in stored.get("appearances", ())),
        tolerance=float(stored.get("tolerance", _TOLERANCE_OF_VERSION_4)),
    )


def _context_features(stored: Stored) -> ContextFeatures:
    if parse("features", stored["features"]) == "basic":
        return TextureFeatures()
    for name, digest in stored["networks"].items():
        if name not in PUBLISHED or digest != PUBLISHED[name].sha256:
            raise ValueError(f"it names other weights of {name} than segfcm uses")
    return DeepFeatures(
        tuple(each for each in PUBLISHED.values() if each.name in stored["networks"])
    )
