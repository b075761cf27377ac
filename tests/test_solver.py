"""The compiled solver against the naive one, scikit-fuzzy, and the method's own rules."""

import itertools
import multiprocessing
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import skfuzzy
from images import color, gray, noisy, sa
from naive import Naive
from skimage import data as photographs

import segfcm
from segfcm._fcm import solve
from segfcm._fcm.objective import KERNELS, PENALTIES, WEIGHTS, model_name
from segfcm._measure.synthetic import synthesize

MODELS = list(itertools.product(KERNELS, PENALTIES))


def named(kernel, penalty, gamma=0.05):
    chosen = {"model": model_name(kernel, penalty), "kernel": kernel, "penalty": penalty}
    return chosen | ({} if penalty == "none" else {"gamma": gamma})


def assert_agrees(image, settings, mask=None, spacing=None):
    """`image` has its channels last."""
    flat = image.reshape(-1, image.shape[-1])
    start = np.quantile(flat, (0.2, 0.5, 0.8), axis=0) + 0.37
    centers, u, objective = Naive(image, mask, spacing, **settings).run(start, 5)
    given = settings | {"init": start, "max_iter": 5, "tol": 0}
    if image.ndim == 2:
        result = segfcm.cluster(image, 3, **given)
    else:
        result = segfcm.segment(image, 3, mask, -1, spacing, **given)
    order = np.argsort(centers.sum(axis=1))
    found = result.memberships.reshape(3, -1) if mask is None else result.memberships[:, mask]
    np.testing.assert_allclose(result.centers, centers[order], atol=0.01)
    np.testing.assert_allclose(found, u[order], atol=5e-4)
    assert result.objective == pytest.approx(objective, rel=1e-3)
    assert result.iterations == 5


def scene(kind):
    random = np.random.default_rng(1)
    if kind == "color":
        return color((11, 14)) + random.normal(0, 3, (11, 14, 3)), None
    shape = (5, 6, 7) if kind == "volume" else (11, 14)
    mask = random.random(shape) < 0.7 if kind == "masked" else None
    return noisy(shape, noise=0.3)[0][..., None], mask


@pytest.mark.parametrize("weight", WEIGHTS)
@pytest.mark.parametrize(("kernel", "penalty"), MODELS)
def test_every_model_and_weight_agrees_with_the_naive_version(kernel, penalty, weight):
    for m, kind in itertools.product((1.5, 2), ("gray", "color", "volume", "masked")):
        image, mask = scene(kind)
        assert_agrees(image, named(kernel, penalty) | {"weight": weight, "fuzziness": m}, mask)


@pytest.mark.parametrize("kind", ["gray", "color", "volume", "masked"])
@pytest.mark.parametrize("kernel", ["linear", "rbf"])
@pytest.mark.parametrize("more", [{}, {"weight": "cauchy", "fuzziness": 1.6}])
def test_class_spreads_and_sizes_agree(kind, kernel, more):
    image, mask = scene(kind)
    spreads = [[6], [12], [20]]
    if kind == "color":
        spreads = [[6, -2, 5, 3, 1, 7], [12, 0, 9, 0, 0, 14], [20, 8, 6, -5, 2, 11]]
    shapes = {"class_spread": spreads, "class_size": [0.6, 0.3, 0.1]}
    assert_agrees(image, named(kernel, "s2") | shapes | more, mask)


@pytest.mark.parametrize("weight", ["huber", "welsch", "cauchy", "fair", "lp"])
def test_a_narrow_weight_agrees(weight):
    beta = 0.6 if weight == "welsch" else 0.05
    assert_agrees(scene("gray")[0], named("rbf", "s2") | {"weight": weight, "weight_beta": beta})


@pytest.mark.parametrize(
    "numbers",
    [
        {"kernel": "poly", "kernel_degree": 4, "kernel_theta": 0.1},
        {"kernel": "poly", "kernel_degree": 1},
        {"kernel": "tanh", "kernel_theta": 1, "kernel_beta": 0.1},
        {"kernel": "rbf", "kernel_beta": 9},
        {"kernel": "rbf", "fuzziness": 3},
        {"kernel": "rbf", "fuzziness": 1.2},
    ],
)
def test_other_numbers_agree(numbers):
    assert_agrees(scene("color")[0], named(numbers["kernel"], "s2") | numbers)


@pytest.mark.parametrize("penalty", ["s1", "s2"])
@pytest.mark.parametrize(
    ("shape", "neighbors", "spacing"),
    [
        ((600,), 2, None),
        ((9, 10), 4, None),
        ((9, 10), 8, (2, 1)),
        ((2, 530), 8, None),
        ((5, 6, 7), 6, (3, 1, 1)),
        ((5, 6, 7), 18, None),
        ((5, 6, 7), 26, (1, 1.5, 2)),
    ],
)
def test_every_neighborhood_agrees(shape, neighbors, spacing, penalty):
    image = np.random.default_rng(0).normal(100, 30, (*shape, 1))
    assert_agrees(image, named("linear", penalty) | {"neighbors": neighbors}, spacing=spacing)


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize(
    ("shape", "neighbors", "settings"),
    [
        ((40, 23), 8, named("rbf", "s2")),
        ((41, 9), 4, named("poly", "s1") | {"weight": "cauchy", "fuzziness": 1.6}),
        ((26, 5, 6), 6, named("rbf", "s2")),
        ((30, 4, 7), 26, named("tanh", "s1", 0.01) | {"weight": "huber"}),
    ],
)
def test_a_sweep_in_several_bands_agrees(monkeypatch, shape, neighbors, settings, masked):
    bands, build = [], solve.Sweep.__init__

    def counting(self, points, objective, *rest):
        build(self, points, objective, *rest)
        bands.extend([len(self._bands)] * objective.penalized)

    monkeypatch.setattr(solve, "_WORK_PER_THREAD", 10)
    monkeypatch.setattr(solve.Sweep, "__init__", counting)
    random = np.random.default_rng(0)
    mask = random.random(shape) < 0.75 if masked else None
    given = settings | {"neighbors": neighbors, "threads": 3}
    assert_agrees(random.normal(100, 30, (*shape, 2)), given, mask)
    assert min(bands) >= 3


def test_plain_fcm_reaches_the_centers_of_scikit_fuzzy():
    photograph = photographs.camera()[::2, ::2]
    theirs = skfuzzy.cmeans(photograph.reshape(1, -1).astype(float), 3, 2, 1e-4, 500, seed=0)[0]
    ours = segfcm.segment(photograph, 3, model="mfcm").centers
    np.testing.assert_allclose(ours, np.sort(theirs, axis=0), atol=0.001 * 255)


@pytest.mark.parametrize("dtype", ["u1", "i1", ">i2", "u2"])
def test_the_histogram_gives_what_the_pixels_give(dtype):
    image = (gray().astype(int) - (100 if "i" in dtype else 0)).astype(dtype)
    mask = np.random.default_rng(0).random(image.shape) < 0.8
    fast, slow = (segfcm.segment(x, 3, mask, model="kmfcm") for x in (image, image * 1.0))
    assert np.array_equal(fast.labels, slow.labels)
    assert fast.counts == slow.counts == np.bincount(fast.labels.ravel())[1:].tolist()
    np.testing.assert_allclose(fast.memberships, slow.memberships, atol=1e-4)


def labels_of(threads=2, shape=(400, 500), model="pkmfcm"):
    result = segfcm.segment(noisy(shape, noise=0.4)[0], 3, model=model, threads=threads)
    return result.labels.tobytes(), result.objective


@pytest.mark.parametrize("shape", [(400, 500), (50, 60, 110)])
@pytest.mark.parametrize("model", ["auto", "mfcm", "pkmfcm"])
def test_threads_do_not_change_the_result(model, shape):
    assert len({labels_of(threads, shape, model) for threads in (1, 2, 5)}) == 1


def test_concurrent_calls_agree():
    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(labels_of, [2] * 4)) == {labels_of()}


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork here")
def test_a_forked_process_agrees():
    expected = labels_of()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(labels_of).get(60) == expected


@pytest.mark.parametrize("seed", range(24))
def test_labels_ignore_units_and_orientation(seed):
    random = np.random.default_rng(seed)
    shape = [(30, 41), (9, 12, 14), (170, 170)][seed % 3]
    image = noisy(shape, noise=0.3, seed=seed)[0]
    settings = named(*MODELS[seed % 12], gamma="auto" if seed % 2 else 0.02)
    settings |= {"weight": random.choice(WEIGHTS), "fuzziness": random.uniform(1.3, 2.6)}
    result = segfcm.segment(image, 3, **settings)
    u = np.sort(result.memberships, axis=0)
    assert np.isfinite(u).all()
    np.testing.assert_allclose(u.sum(axis=0), 1, atol=1e-5)
    assert np.array_equal(result.labels, result.memberships.argmax(axis=0) + 1)
    clear = u[-1] - u[-2] > 0.02
    a, b = 10 ** random.uniform(-6, 6), random.uniform(-500, 500)
    for change, back in ((lambda x: a * (x + b), np.asarray), (np.flip,) * 2, (np.transpose,) * 2):
        labels = back(segfcm.segment(change(image), 3, **settings).labels)
        assert np.array_equal(labels[clear], result.labels[clear])


def test_a_pixel_on_a_center_is_still_corrected():
    image, truth = synthesize("halves", (64, 64), noise="salt-pepper:10")
    assert sa(image, truth, model="pkmfcm", gamma=3.8) > 99.5


def test_a_random_start_does_not_collapse_a_penalized_model():
    image, truth = synthesize("square", (64, 64), noise="gaussian:10")
    for seed in range(4):
        assert sa(image, truth, model="pkmfcm", gamma=3.8, init="random", seed=seed) > 98


def test_the_poly_kernel_of_degree_4_settles():
    image, truth = noisy()
    result = segfcm.segment(image, 3, model="kmfcm", kernel="poly", kernel_degree=4)
    assert result.converged
    assert np.mean(result.labels == truth) > 0.97


def test_a_tanh_kernel_that_repels_is_refused_with_a_beta_that_works():
    settings = {"model": "kmfcm", "kernel": "tanh", "kernel_theta": 1}
    with pytest.raises(ValueError, match="largest beta") as refusal:
        segfcm.segment(gray(), 3, kernel_beta=1, **settings)
    beta = float(str(refusal.value).split()[-1])
    assert 0.995 < 2 * beta * np.tanh(beta + 1) < 1
    assert np.isfinite(segfcm.segment(gray(), 3, kernel_beta=beta, **settings).centers).all()


def test_a_low_fuzziness_does_not_overflow():
    image, truth = noisy()
    assert sa(image, truth, model="mfcm", fuzziness=1.02, scale="none") > 99


def test_a_weight_that_makes_far_classes_cheap_gets_a_warning():
    settings = {"model": "mfcm", "weight": "geman-mcclure"}
    assert "far classes" in segfcm.segment(gray(), 3, scale="none", **settings).warnings[0]
    assert segfcm.segment(gray(), 3, **settings).warnings == []


@pytest.mark.parametrize("init", ["auto", "peaks", "random", "50,90,170", [50, 90, 170]])
def test_each_start_finds_the_classes(init):
    result = segfcm.segment(gray(), 3, model="mfcm", init=init)
    np.testing.assert_allclose(result.centers.ravel(), [60, 100, 140], atol=1)


def test_restarts_keep_the_least_objective():
    rows = np.random.default_rng(3).normal(size=(400, 2)) + np.arange(400)[:, None] // 50 * (9, 2)
    settings = {"model": "mfcm", "init": "random", "fuzziness": 1.2}
    once, often = (
        [segfcm.cluster(rows, 8, restarts=n, seed=s, **settings).objective for s in range(6)]
        for n in (1, 12)
    )
    assert all(best <= first for best, first in zip(often, once, strict=True))
    assert sum(often) < 0.9 * sum(once)


def test_the_held_out_search_keeps_the_gamma_of_least_error():
    image, truth = noisy((64, 64), 2, 0.45)
    result = segfcm.segment(image, 2, model="pmfcm", gamma="cv")
    gammas, errors = zip(*result.gamma_curve, strict=True)
    assert len(gammas) == 10
    assert list(gammas) == sorted(gammas)
    assert result.settings["gamma"] == gammas[np.argmin(errors)] > gammas[0]
    assert segfcm.score(result.labels, truth).sa > sa(image, truth, model="mfcm") + 3


def test_iterations_in_one_call_give_what_single_ones_give():
    image, _ = noisy((40, 40), 3, 0.3)
    for settings in ({"model": "mfcm"}, {"model": "pkmfcm", "kernel": "poly", "gamma": 0.1}):
        together = segfcm.segment(image, 3, **settings)
        singly = segfcm.segment(image, 3, progress=lambda *_: None, **settings)
        assert together.iterations == singly.iterations > 3
        assert together.centers == pytest.approx(singly.centers, rel=1e-6)
