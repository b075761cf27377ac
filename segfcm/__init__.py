"""Split an image or volume into classes with robust, kernel, penalized fuzzy c-means.

The names in `__all__`, and the module `estimator`, are the whole public interface. They are
imported on first use, so that the command line starts without NumPy or Numba.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

__version__ = "3.0.0"
__all__ = [
    "Model",
    "Objects",
    "Result",
    "Score",
    "cluster",
    "count",
    "fit",
    "objects",
    "score",
    "segment",
    "segment_batch",
]

_HOMES = {
    "Model": "_api",
    "Objects": "_measure.objects",
    "Result": "_model",
    "Score": "_measure.scoring",
    "cluster": "_api",
    "count": "_api",
    "fit": "_api",
    "objects": "_api",
    "score": "_measure.scoring",
    "segment": "_api",
    "segment_batch": "_api",
}

if _TYPE_CHECKING:
    from segfcm._api import Model, cluster, count, fit, objects, segment, segment_batch
    from segfcm._measure.objects import Objects
    from segfcm._measure.scoring import Score, score
    from segfcm._model import Result
else:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'segfcm' has no attribute {name!r}")
        return getattr(_import_module(f"segfcm.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
