"""The three stages in a row: choose, fit, predict."""

from collections.abc import Sequence
from dataclasses import replace

from segfcm._choose.defaults import takes_preset
from segfcm._choose.filters import as_seen
from segfcm._choose.plan import choose
from segfcm._diagnostics.emptiness import has_structure
from segfcm._diagnostics.profile import Profile
from segfcm._diagnostics.scales import Scales
from segfcm._fit.model import fit
from segfcm._fit.training import with_profile
from segfcm._image.image import Image
from segfcm._image_set import ImageSet, WithoutEmpty
from segfcm._model import FittedModel
from segfcm._predict.result import predict
from segfcm._result import Result
from segfcm._settings import Settings
from segfcm._threads import Progress


def segment_alone(
    image: Image,
    settings: Settings,
    progress: Progress = None,
    scales: Scales | None = None,
    profile: Profile | None = None,
) -> tuple[FittedModel, Result]:
    """A model of this one image, and its result. A batch gives its `scales` and `profile`."""
    images = ImageSet([image])
    model = fit(replace(choose(images, settings, scales), profile=profile), images, progress)
    return model, predict(model, image, progress, images.take())


def fit_shared(
    each: Sequence[Image | None], settings: Settings, progress: Progress = None
) -> FittedModel:
    """One model for all these images, and for others of their kind."""

    def is_empty(image: Image) -> bool:
        """Only where a preset is to be fitted, whose windows an empty image would mislead."""
        is_guided = image.layers.keys() & {"scribbles", "priors"}
        if is_guided or not takes_preset(settings, image.rank) or not image.has_pixels:
            return False
        return not has_structure(as_seen(image, bool(settings.gray)))

    filled = WithoutEmpty(each, is_empty)
    images = ImageSet(filled if len(each) > 1 and any(filled) else each, progress)
    model = fit(choose(images, settings), images, progress if images.is_single else None)
    model.check_has_classes()
    model = model.for_other_images()
    return with_profile(model, images) if model.is_trained else model
