"""Fuzzy c-means as a scikit-learn estimator. It needs the extra `segfcm[sklearn]`."""

import numbers
import warnings
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from segfcm._api import as_table
from segfcm._model import Result
from segfcm._pipeline import predict, segment
from segfcm._settings import Settings
from segfcm._threads import thread_limit

try:
    from sklearn.base import BaseEstimator, ClusterMixin
    from sklearn.utils import check_random_state
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "segfcm.estimator needs scikit-learn 1.6 or later; install it: pip install scikit-learn"
    ) from error

__all__ = ["FuzzyCMeans"]


class FuzzyCMeans(ClusterMixin, BaseEstimator):
    """Robust, kernel fuzzy c-means on the rows of a table, with clusters numbered from 0.

    Rows have no order here, so there is no spatial penalty. The parameters after `n_clusters` are
    the settings of `segfcm.cluster`, where None stands for the default.

    Attributes:
        cluster_centers_: (n_clusters, n_features), in the units of X, the least sum first.
        labels_: The cluster of each row that was fitted.
        n_iter_: The iterations that the solver ran.
        objective_: Its final value, in scaled units.
    """

    def __init__(
        self,
        n_clusters: int = 3,
        *,
        fuzziness: float | None = None,
        weight: str = "l2",
        weight_beta: float | None = None,
        weight_p: float | None = None,
        kernel: str = "linear",
        kernel_beta: float | None = None,
        kernel_theta: float | None = None,
        kernel_degree: int | None = None,
        scale: str = "u01",
        init: str | ArrayLike = "auto",
        restarts: int = 1,
        max_iter: int = 300,
        tol: float = 1e-4,
        threads: int | None = None,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.n_clusters = n_clusters
        self.fuzziness = fuzziness
        self.weight = weight
        self.weight_beta = weight_beta
        self.weight_p = weight_p
        self.kernel = kernel
        self.kernel_beta = kernel_beta
        self.kernel_theta = kernel_theta
        self.kernel_degree = kernel_degree
        self.scale = scale
        self.init = init
        self.restarts = restarts
        self.max_iter = max_iter
        self.tol = tol
        self.threads = threads
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: Any = None) -> Self:
        """Find the clusters of X, (n_samples, n_features). `y` is ignored."""
        rows = validate_data(self, X)
        settings = self._settings()
        if len(rows) < self.n_clusters:
            raise ValueError(f"n_samples={len(rows)} should be >= n_clusters={self.n_clusters}")
        with thread_limit(settings.threads):
            model, result = segment(as_table(rows)[0], settings)
        for warning in result.warnings:
            warnings.warn(warning, UserWarning, stacklevel=2)
        self._model = model
        self.cluster_centers_ = np.array(result.centers)
        self.n_iter_ = result.iterations
        self.objective_ = result.objective
        self.labels_ = self.predict(X)
        return self

    def predict(self, X: ArrayLike) -> np.ndarray:
        """The cluster in which each row has its largest membership."""
        return self._result(X).labels.ravel().astype(np.intp) - 1

    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        """The memberships (n_samples, n_clusters). Each row sums to 1."""
        memberships = self._result(X).memberships
        shares = memberships.reshape(len(memberships), -1).T.astype(float)
        return shares / shares.sum(axis=1, keepdims=True)

    def _result(self, X: ArrayLike) -> Result:
        check_is_fitted(self)
        rows = validate_data(self, X, reset=False)
        with thread_limit(self.threads):
            return predict(self._model, as_table(rows)[0])[1]

    def _settings(self) -> Settings:
        given = self.get_params()
        count = given.pop("n_clusters")
        seed = given.pop("random_state")
        if not isinstance(count, numbers.Integral) or int(count) < 1:
            raise ValueError(f"n_clusters must be a whole number, 1 or more, not {count!r}")
        if not isinstance(seed, numbers.Integral):
            seed = check_random_state(seed).randint(2**31)
        settings = Settings.of(**given, classes=count if int(count) > 1 else None, seed=seed)
        return replace(settings, classes=int(count))  # scikit-learn's checks ask for one cluster
