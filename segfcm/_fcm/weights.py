"""The robust weights w(r) of equation 2, where r² = u^m·D².

l2             1                       (2a)
l1-l2          1 / √(1 + r²/2)         (2b)
huber          min(1, β/r)             (2c)
geman-mcclure  1 / (1 + r²)²           (2d)
welsch         exp(−r²/β²)             (2e)
cauchy         1 / (1 + r²/β²)         (2f)
fair           1 / (1 + r/β)           (2g)
lp             min(1, β/r)^(2−p)       (2h)
"""

import numpy as np

from segfcm._fcm.arithmetic import (
    HALF,
    LOG2_E,
    ONE,
    TINY,
    Numbers,
    all_below,
    exp2,
    fill,
    log2,
    power,
)
from segfcm._image.image import Array
from segfcm._jit.jit import helper

# Codes, in the order of the names in `objective.py`.
L2, L1_L2, HUBER, GEMAN_MCCLURE, WELSCH, CAUCHY, FAIR, LP = range(8)


@helper
def robust_weights(w: Array, u: Array, d: Array, model: Numbers) -> None:
    """The robust weight of r, where r² = u^m·D²."""
    kind = model.weight
    unit = ONE if kind in (L1_L2, GEMAN_MCCLURE) else ONE / (model.weight_beta * model.weight_beta)
    if kind in (HUBER, LP) and all_below(d, ONE / unit):  # both are 1 up to β
        fill(w, ONE)
        return
    power(w, u, model.m, False)
    for i in range(w.size):
        w[i] *= d[i] * unit
    if kind == L1_L2:
        for i in range(w.size):
            w[i] = ONE / np.sqrt(ONE + HALF * w[i])
    elif kind == GEMAN_MCCLURE:
        for i in range(w.size):
            w[i] = max(ONE / ((ONE + w[i]) * (ONE + w[i])), TINY)
    elif kind == WELSCH:
        for i in range(w.size):
            w[i] = exp2(-LOG2_E * w[i])
    elif kind == CAUCHY:
        for i in range(w.size):
            w[i] = ONE / (ONE + w[i])
    elif kind == FAIR:
        for i in range(w.size):
            w[i] = ONE / (ONE + np.sqrt(w[i]))
    elif kind == HUBER:
        for i in range(w.size):
            w[i] = ONE / np.sqrt(max(w[i], ONE))
    else:
        exponent = ONE - HALF * model.weight_p
        for i in range(w.size):
            w[i] = -exponent * log2(max(w[i], ONE))
        for i in range(w.size):
            w[i] = exp2(w[i])
