"""`predict`: one image, a saved model, a block and a row of `compare` all come here."""

from dataclasses import replace

from segfcm._classify.solving import Labelling, solve_image
from segfcm._image.image import Image
from segfcm._model import FittedModel
from segfcm._predict.doubts import doubts_about
from segfcm._predict.matching import matched
from segfcm._predict.reliability import reliability
from segfcm._prepared import Prepared
from segfcm._result import Result
from segfcm._threads import Progress


def predict(
    model: FittedModel, image: Image, progress: Progress = None, prepared: Prepared | None = None
) -> Result:
    """Label an image. It is `prepared` here, unless a fit or `adapt` has done that."""
    if not prepared:
        model, prepared = adapt(model, image)
    found = label(model, prepared, progress)
    trust = reliability(model, prepared, found)
    warnings = [*prepared.notes.warnings, *doubts_about(model, image, prepared, found, trust)]
    warnings += [said for name, said in model.notes.mark_warnings if name == image.name]
    found, notes, classes = found.uncropped(prepared.crop), model.notes, model.classes
    return Result(
        labels=classes.numbered(found.ranks),
        label_values=classes.labels,
        names=None if classes.names is None else list(classes.names),
        centers=classes.values.copy(),
        counts=found.totals.counts,
        iterations=found.totals.iterations,
        converged=found.totals.converged,
        objective=found.totals.objective,
        settings=(model.own_settings or model.as_settings()).as_dict(),
        warnings=warnings,
        reliability=trust,
        preset=notes.preset,
        reasons=[*image.remarks, *notes.reasons],
        stroke_accuracy=notes.stroke_accuracy,
        runner_up=notes.runner_up,
        gamma_curve=None if notes.gamma_curve is None else list(notes.gamma_curve),
        _memberships=found.memberships,
    )


def adapt(model: FittedModel, image: Image) -> tuple[FittedModel, Prepared]:
    """The model with this image's shading and exposure, and the image as the solver sees it.

    That model labels any part of the image as it labels the whole.
    """
    image, warnings = matched(model, image)
    prepared = model.intake.apply(image, len(model.classes))
    for step in model.steps:  # one at a time, so that only two copies of the image are alive
        prepared = prepared.then([step])
    classifier = model.classifier.fitted_to(prepared.image)
    prepared = replace(prepared, image=classifier.apply(prepared.image), notes=model.notes)
    return replace(model, steps=prepared.steps, classifier=classifier), prepared.with_warning(
        *warnings
    )


def label(model: FittedModel, prepared: Prepared, progress: Progress = None) -> Labelling:
    """Solve, unless the fit has, and clean the labels up."""
    found = prepared.labelling or solve_image(
        prepared.image, model.classifier, model.objective, model.stopping, progress
    )
    for step in model.cleanup:
        found = found.with_ranks(step.relabel(found.ranks, prepared.image))
    return found
