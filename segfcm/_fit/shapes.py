"""The spread and size of each class: given as numbers, or fitted together with the centers."""

from segfcm._classify.priors import fit_with_priors
from segfcm._classify.shape_numbers import shapes_as_numbers, shapes_from_numbers
from segfcm._fit.starts import readable
from segfcm._image.image import Array, Image
from segfcm._image.sampling import condensed, sample_pixels, without_tails
from segfcm._settings import FREEDOMS, ClassNumbers, Settings
from segfcm._solver.shapes import ClassShapes, Freedom, fit_shapes
from segfcm._steps.recipe import Recipe
from segfcm._text import Message

_SAMPLE = 1 << 16  # a class of one percent still has hundreds of pixels in it


def fitted_shapes(
    features: Image, settings: Settings, recipe: Recipe, centers: Array, held: bool
) -> tuple[Array, ClassShapes | None, bool]:
    """Centers in the input's units, shapes in scaled ones, and whether they were fitted."""
    has_distance = settings.kernel not in ("poly", "tanh")
    recipe = recipe if has_distance else Recipe()
    spread, size = (
        settings.class_spread or recipe.class_spread,
        settings.class_size or recipe.class_size,
    )
    if spread == size == "equal" or len(centers) < 2:
        return centers, None, False
    _check_kernel(settings, "`class_spread` or `class_size`")
    if is_fitted := isinstance(spread, str) or isinstance(size, str):
        seen, given = without_tails(sample_pixels(features, _SAMPLE)), settings.centers
        freedom = Freedom(*(FREEDOMS[x] if isinstance(x, str) else 1 for x in (spread, size)))
        scaled, shapes = fit_shapes(
            *condensed(seen, len(centers)),
            features.from_input(centers),
            freedom,
            search=not (given or held),
            move=not held,
        )
        centers = centers if held else readable(features, scaled)
        own_spread, own_size = shapes_as_numbers(shapes, features.unit, digits=5)
        spread = own_spread if isinstance(spread, str) else spread
        size = own_size if isinstance(size, str) else size
    assert isinstance(spread, ClassNumbers) and isinstance(size, ClassNumbers)
    return centers, shapes_from_numbers(spread, size, len(centers), features.unit), is_fitted


def shapes_for_priors(
    features: Image, settings: Settings, given: Array | None
) -> tuple[Array, ClassShapes]:
    """Centers in the input's units and in the priors' order, and shapes in scaled units."""
    _check_kernel(settings, "`priors`")
    spread, size = settings.class_spread or "half", settings.class_size
    start = None if given is None else features.from_input(given)
    moves = not (settings.centers and settings.centers.fixed)
    freedom = FREEDOMS[spread] if isinstance(spread, str) else 1
    scaled, shapes = fit_with_priors(features, start, moves, freedom)
    own_spread, own_size = shapes_as_numbers(shapes, features.unit, digits=5)
    spread = spread if isinstance(spread, ClassNumbers) else own_spread
    size = size if isinstance(size, ClassNumbers) else own_size
    centers = readable(features, scaled) if moves or given is None else given
    return centers, shapes_from_numbers(spread, size, len(centers), features.unit)


def _check_kernel(settings: Settings, what: str) -> None:
    if settings.kernel in ("poly", "tanh"):
        raise ValueError(
            Message(
                f"`kernel={settings.kernel}` has no distance for {what} to act on; "
                "use `kernel=rbf` or `kernel=linear`"
            )
        )
