"""The method in float64, as slowly and plainly as it can be written. See docs/method.md."""

import itertools

import numpy as np


def kernel(name, x, z, beta, theta, degree):
    dot = (x * z).sum(axis=-1)
    return {
        "linear": lambda: dot,
        "rbf": lambda: np.exp(-beta * ((x - z) ** 2).sum(axis=-1)),
        "poly": lambda: (beta * dot + theta) ** degree,
        "tanh": lambda: np.tanh(beta * dot + theta),
    }[name]()


def weight(name, r, beta, p):
    beyond = beta / np.maximum(r, beta)
    return {
        "l2": np.ones_like(r),
        "l1-l2": (1 + r**2 / 2) ** -0.5,
        "huber": beyond,
        "geman-mcclure": (1 + r**2) ** -2.0,
        "welsch": np.exp(-((r / beta) ** 2)),
        "cauchy": 1 / (1 + (r / beta) ** 2),
        "fair": 1 / (1 + r / beta),
        "lp": beyond ** (2 - p),
    }[name]


def adjacency(inside, neighbors, spacing):
    """The weight of each pair of points inside the mask, and of a full neighborhood."""
    differing = {2: 1, 4: 1, 6: 1, 8: 2, 18: 2, 26: 3}[neighbors]
    spacing = np.ones(inside.ndim) if spacing is None else np.array(spacing) / min(spacing)
    where = np.argwhere(inside)
    pairs, nominal = np.zeros((len(where), len(where))), 0.0
    for step in itertools.product((-1, 0, 1), repeat=inside.ndim):
        if 0 < np.count_nonzero(step) <= differing:
            strength = np.count_nonzero(step) / ((step * spacing) ** 2).sum()
            pairs += strength * (where[:, None] + step == where[None]).all(axis=2)
            nominal += strength
    return pairs, nominal


class Naive:
    """`image` is (*shape, channels). Settings have the product's names and defaults."""

    def __init__(self, image, inside=None, spacing=None, **settings):
        self.inside = np.ones(image.shape[:-1], bool) if inside is None else inside
        points = image[self.inside].astype(float)
        self.low, self.width = points.min(axis=0), np.ptp(points, axis=0)
        self.x = (points - self.low) / self.width
        sigma = np.sqrt(self.x.shape[1])
        radius = np.linalg.norm(self.x, axis=1).max()
        name = settings["kernel"]
        self.s = {
            "weight": "l2",
            "weight_beta": sigma,
            "weight_p": 0.5,
            "kernel_beta": {"rbf": sigma**-2, "poly": radius**-2}.get(name, radius**-2 / 2),
            "kernel_theta": 1 if name == "poly" else 0.1,
            "kernel_degree": 2,
            "fuzziness": 2,
            "neighbors": {1: 2, 2: 8, 3: 6}[self.inside.ndim],
        } | settings
        self.pairs, self.nominal = adjacency(self.inside, self.s["neighbors"], spacing)

    def k(self, x, z):
        s = self.s
        return kernel(s["kernel"], x, z, s["kernel_beta"], s["kernel_theta"], s["kernel_degree"])

    def shaped(self, v):
        """s² times −2 log of each class's size and Gaussian density, less the least of that."""
        channels, costs, offsets = self.x.shape[1], [], []
        covariances = []
        for numbers in self.s["class_spread"]:
            factor = np.zeros((channels, channels))
            factor[np.tril_indices(channels)] = numbers
            covariances.append(factor @ factor.T / np.outer(self.width, self.width))
        for center, covariance, size in zip(v, covariances, self.s["class_size"], strict=True):
            offsets.append(np.log(np.linalg.det(covariance)) - 2 * np.log(size))
            away = self.x - center
            costs.append(((away @ np.linalg.inv(covariance)) * away).sum(axis=1) + offsets[-1])
        typical = np.prod(np.linalg.det(covariances)) ** (1 / len(v) / channels)
        return typical * (np.array(costs) - min(offsets))

    def closeness(self, v):
        """The RBF kernel between each center and each point."""
        if "class_spread" in self.s:
            return np.exp(-self.s["kernel_beta"] * self.shaped(v))
        return self.k(self.x[None], v[:, None])

    def distances(self, v):
        if "class_spread" in self.s:
            squared = self.shaped(v)
            return squared if self.s["kernel"] == "linear" else 2 - 2 * self.closeness(v)
        x, v = self.x[None], v[:, None]
        return np.maximum(self.k(x, x) + self.k(v, v) - 2 * self.k(x, v), 0)

    def weights(self, u, d):
        r = u ** (self.s["fuzziness"] / 2) * np.sqrt(d)
        return weight(self.s["weight"], r, self.s["weight_beta"], self.s["weight_p"])

    def penalties(self, u):
        m = self.s["fuzziness"]
        if self.s["penalty"] == "s1":
            return self.s["gamma"] * ((u**m).sum(axis=0) - u**m) @ self.pairs
        if self.s["penalty"] == "s2":
            return self.s["gamma"] / self.nominal * (1 - u) ** m @ self.pairs
        return 0 * u

    def memberships(self, cost):
        inverse = np.maximum(cost, 1e-30) ** (-1 / (self.s["fuzziness"] - 1))
        return inverse / inverse.sum(axis=0)

    def centers(self, w, u, v):
        s, x, own = self.s, self.x[None], v[:, None]
        a = b = 1
        if s["kernel"] == "rbf":
            a = b = self.closeness(v)
        elif s["kernel"] == "poly":
            numbers = s["kernel_beta"], s["kernel_theta"], s["kernel_degree"] - 1
            a, b = kernel("poly", x, own, *numbers), kernel("poly", own, own, *numbers)
        elif s["kernel"] == "tanh":
            a, b = 1 - self.k(x, own) ** 2, 1 - self.k(own, own) ** 2
        g = w * u ** s["fuzziness"]
        goal = (g * a) @ self.x / (g * b).sum(axis=1, keepdims=True)
        return v + (goal - v) / (s["kernel_degree"] if s["kernel"] == "poly" else 1)

    def run(self, start, iterations):
        """Centers in the input's units, memberships of the points inside, and the objective."""
        v = (np.array(start, float) - self.low) / self.width
        u = self.memberships(self.distances(v))
        for _ in range(iterations):
            d, p = self.distances(v), self.penalties(u)
            w = self.weights(u, d)
            u = self.memberships(w * (d + p))
            half = 0.5 if self.s["penalty"] == "s1" else 1
            objective = (w * u ** self.s["fuzziness"] * (d + half * p)).sum()
            v = self.centers(w, u, v)
        return self.low + v * self.width, u, objective
