"""Stahel and Donoho's outlyingness: a row's worst position over many directions."""

import numpy as np

from jspca._arrays.control import repeat
from jspca._arrays.matrices.interfaces import Table, combinations, products
from jspca._arrays.numerics import dot, norm, normalise, ratio, scramble, where
from jspca._arrays.runtime import Array, namespace
from jspca._estimator.outliers import shortest_half

_DIRECTIONS = 25  # at a time, so that very wide data needs little memory
_BATCHES = 4
_SEARCHES = 100
_BEYOND = 0.4  # deviations; a cluster of 40% of the rows lies at 1.2
_SKEW_STEPS, _STEPS = 2, 6


def _towards_clusters(whitened: Array, k: int) -> Array:
    """Turn some rows' directions towards a group of rows that lies to one side.

    A step points at the mean of the rows beyond a threshold. After whitening, that is the direction
    which best separates them. Half of the searches first raise the third moment, which shows a
    small group and not a large one. Each further dimension adds false groups, so half of either
    kind use only the first k + 1.
    """
    xp, lengths = namespace(whitened), norm(whitened)
    longest = xp.sort(lengths)[len(lengths) * 9 // 10]
    rows = whitened * ratio(xp.minimum(lengths, longest), lengths)[:, None]
    rows = rows - rows.mean(axis=0)

    def turn(number: Array, directions: Array) -> tuple[Array, None]:
        along = dot(directions, rows.T)
        by_skew = (number < _SKEW_STEPS) & (places % 4 < 2)
        pulls = xp.where(by_skew, along**2, (along > _BEYOND).astype(rows.dtype))
        return normalise(where(free, dot(pulls, rows), 0)), None

    starts = rows[:: len(rows) // _SEARCHES]
    places = np.arange(len(starts))[:, None]
    free = (places % 2 == 0) | (np.arange(rows.shape[1]) <= k)
    return repeat(_STEPS, turn, normalise(where(free, starts, 0)))[0]


def outlyingness(rows: Table, axes: Array, precisions: Array, k: int) -> Array:
    """Look along some axes, towards clusters in their span, and between pairs of rows.

    `precisions` are one over the axes' deviations. Differences of rows follow the largest
    variances, and would miss a cluster that lies along a small one.
    """
    xp, count = namespace(axes), rows.shape[0]
    positions = np.arange(count, dtype=np.int32)
    shuffled = np.argsort(scramble(count, np.zeros(()))).astype(np.int32)
    pairs = xp.asarray(shuffled[: 2 * _BATCHES * _DIRECTIONS].reshape(_BATCHES, 2, -1, 1))

    def between(number: Array, state: Array) -> tuple[Array, Array]:
        ends = (pairs[number] == positions).astype(rows.dtype)
        return state, products(rows, normalise(combinations(rows, ends[0] - ends[1])).T).T

    scores = where(precisions > 0, products(rows, axes.T), 0)
    clusters = dot(normalise(_towards_clusters(scores * precisions, k) * precisions), scores.T)
    differences = repeat(_BATCHES, between, precisions)[1].reshape(-1, count)
    values = xp.concatenate([scores.T, clusters, differences])
    middle, spread = shortest_half(values)
    return ratio(abs(values - middle[:, None]), spread[:, None]).max(axis=0)
