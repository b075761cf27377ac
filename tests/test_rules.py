"""Each rule of `auto`, on an image where it fires and on one where it must not."""

import re

import numpy as np
import pytest
from images import phantom

import segfcm
from segfcm._auto.objective import BorderMeasures, kernel_beta, measure_borders, penalty_needs
from segfcm._image.image import Image


def image(pattern, classes, side=128, **flaws):
    return lambda: phantom(pattern, classes, side, **flaws)


def ramp():
    values = np.tile(np.linspace(0, 250, 120), (100, 1))
    return values, np.digitize(values, (83, 167)) + 1


def small_bright_class():
    truth = 1 + np.pad(np.ones((9, 9), int), 95)
    return np.random.default_rng(0).normal(60 * truth, 2), truth


# A rule: the setting that shows it, a pattern for that, an image that needs it, and those that
# must not get it, each for the sake of another of its conditions.
RULES = {
    "salt and pepper": (
        *("filter", "^impulse", image("blobs", 3, noise=0.1, salt=0.1)),
        [image("lines", 2), image("blobs", 3, 48, noise=0.3)],
    ),
    "hot pixels": (
        *("filter", "clip", image("blobs", 3, noise=0.1, hot=0.0005)),
        [image("blobs", 3, noise=0.5), small_bright_class],
    ),
    "specks": (
        *("filter", "specks", image("blobs", 3, noise=0.05, specks=0.05)),
        [image("blobs", 3, noise=0.4), image("lines", 2)],
    ),
    "the noise under many specks": (
        *(
            "filter",
            r"specks:2\d",
            image("blobs", 3, 48, noise=0.15, background=0.6, specks=0.05, salt=0.1),
        ),
        [image("blobs", 3, noise=0.15, salt=0.1)],
    ),
    "smoothing": (
        *("filter", "tv", image("blobs", 3, noise=0.2)),
        [image("blobs", 3, noise=0.05), image("lines", 4, 48, noise=0.04)],
    ),
    "a blur in heavy noise": (
        *("filter", "gaussian", image("blobs", 3, noise=0.45)),
        [image("blobs", 3, noise=0.15), image("lines", 2, noise=0.15, wavy=0.2)],
    ),
    "coarse grain": (
        *("filter", r"tv:\d\d", image("spots", 3, 96, grain=0.2)),
        [image("blobs", 3, 48, noise=0.06, grain=0.1), image("lines", 4, 48, noise=0.03, gain=0.6)],
    ),
    "a gain": (
        *("bias", "gain", image("blobs", 3, 96, noise=0.15, blur=2.5, slope=0.3)),
        [
            image("blobs", 3, noise=0.15),
            image("stripes", 3, gain=0.08),
            image("rings", 2, noise=1.0, blur=1.5, inverted=1, wavy=0.2),
            image("rings", 3, 48, noise=0.06, blur=1.5, background=0.15, wavy=0.1),
        ],
    ),
    "a gain on classes that overlap by nature": (
        *("bias", "gain", image("spots", 3, 96, blur=1.5, background=0.6)),
        [image("blobs", 3, noise=0.15, blur=2.5)],
    ),
    "a gain behind small objects": (
        *("bias", "gain", image("spots", 3, noise=0.45, gain=0.6)),
        [image("spots", 3, noise=0.3)],
    ),
    "a higher degree": (
        *("bias", "gain:[34]", image("blobs", 4, noise=0.06, gain=0.08, wavy=0.2)),
        [image("blobs", 4, noise=0.06, gain=0.3)],
    ),
    "an offset": (
        *("bias", "offset", image("blobs", 3, noise=0.1, slope=0.7, shift=-10)),
        [image("blobs", 3, noise=0.1, shift=-10), ramp],
    ),
    "an uneven background": (
        *("bias", "bright", image("lines", 2, noise=0.15, wavy=0.2)),
        [image("spots", 2, 48, noise=0.06, hot=0.0005), image("lines", 4, blur=1, texture=0.3)],
    ),
    "a slightly uneven background behind two classes": (
        *("bias", "bright", image("lines", 2, 48, noise=0.2, blur=1)),
        [image("blobs", 2, noise=0.1)],
    ),
    "centers behind wide borders": (
        *("init", "fixed", image("lines", 4, 48, wavy=0.2)),
        [
            image("blobs", 4, noise=0.06, blur=2.5),
            image("lines", 4, noise=0.2, grain=0.2),
            image("rings", 4, background=0.6, wavy=0.2, salt=0.1),
        ],
    ),
    "centers that would merge": (
        *("init", "fixed", image("spots", 3, 96, noise=1.0, gain=0.15)),
        [image("blobs", 3, noise=1.0)],
    ),
}


def shows(setting, pattern, make):
    values, truth = make()
    settings = segfcm.segment(values, int(truth.max()), preset="plain").settings
    return bool(re.search(pattern, settings[setting]))


@pytest.mark.parametrize("rule", RULES)
def test_a_rule_fires_where_it_is_needed_and_nowhere_else(rule):
    setting, pattern, needy, others = RULES[rule]
    assert [shows(setting, pattern, make) for make in (needy, *others)] == [True] + [False] * len(
        others
    )


def test_a_small_class_is_kept_but_a_tail_is_no_class():
    for seed in range(4):
        values, truth = phantom("spots", 3, 256, seed, grain=0.3)
        assert min(segfcm.score(segfcm.segment(values, 3).labels, truth).dice) > 70
    tailed = np.random.default_rng(0).lognormal(0, 0.8, 40_000)
    assert min(segfcm.segment(np.sort(tailed), 2, bias="none").counts) > 0.05 * tailed.size


def test_the_kernel_follows_the_gap_until_far_pixels_would_look_alike():
    assert kernel_beta(np.array([[0.0], [1.0]]), 1) == 0.3
    assert kernel_beta(np.array([[0.0], [0.1]]), 1) == 5


CALM = {"share": 0.06, "thinnest_share": 0.1, "variance": 0.01, "noise_sigma": 0}


@pytest.mark.parametrize(
    ("flaw", "needy", "spared"),
    [
        ("noise", {"noise_sigma": 0.4}, {}),
        ("smoothed noise", {"smoothed": 0.5}, {"smoothed": 0.5, "share": 0.2}),
        (
            "smoothed noise",
            {"smoothed": 0.7, "thinnest_share": 0.7},
            {"smoothed": 0.5, "thinnest_share": 0.7},
        ),
        ("texture", {"variance": 0.04}, {"variance": 0.04, "share": 0.1}),
        ("texture", {"variance": 0.04}, {"variance": 0.04, "count": 2}),
        (
            "wide borders",
            {"variance": 0.1, "count": 2, "share": 0.1},
            {"variance": 0.1, "count": 2},
        ),
        ("impulses stuck to edges", {"impulses": True, "thinnest_share": 0.03}, {"impulses": True}),
    ],
)
def test_each_flaw_raises_the_penalty_unless_the_shapes_cannot_bear_it(flaw, needy, spared):
    def need(smoothed=0, impulses=False, count=3, **measured):
        return penalty_needs(BorderMeasures(**CALM | measured), smoothed, impulses, count).get(
            flaw, 0
        )

    assert need(**needy) > 1 > need(**spared)


def test_crisp_fine_shapes_do_not_pass_for_noise_that_is_left():
    values = phantom("blobs", 3, 16, noise=0.03)[0].astype(np.float32)
    borders = measure_borders(Image(values[None, None, None]), np.array([[60.0], [100], [140]]))
    assert borders.noise_sigma == pytest.approx(0.03, abs=0.01)


def test_k_is_counted_through_shading_and_on_clean_levels():
    assert len(segfcm.segment(phantom("blobs", 3, noise=0.1, gain=0.6)[0]).centers) == 3
    levels = np.repeat(np.arange(14.0) ** 2, 8) + np.zeros((20, 1))
    assert len(segfcm.segment(levels).centers) == 14
    assert len(segfcm.segment(phantom("blobs", 2, noise=0.2)[0] // 6).centers) == 2
