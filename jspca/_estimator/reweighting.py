"""Choose the rows to refit, from a start that outliers cannot turn.

Trimming by distance to a first fit fails once that fit has turned towards the outliers. So the
first subset is chosen by outlyingness, as in ROBPCA, and then grown by ordinary PCA. The search
runs on a sample of fixed size. It looks at a few components beyond the k-th, since a cluster can
hide behind their variance.
"""

from typing import NamedTuple

import numpy as np

from jspca._arrays import progress
from jspca._arrays.control import repeat, when
from jspca._arrays.inputs import as_counts
from jspca._arrays.matrices.interfaces import Block, Table, combinations, products
from jspca._arrays.numerics import (
    dot,
    epsilon,
    inner,
    magnitude,
    norm,
    normalise,
    ratio,
    scramble,
    where,
)
from jspca._arrays.quantiles import rows_at_levels
from jspca._arrays.rounding import wide_radius
from jspca._arrays.runtime import Array, frozen, namespace
from jspca._arrays.spectra import leading_axes
from jspca._arrays.sums import total
from jspca._estimator.outliers import LEVELS, concentrated_law
from jspca._estimator.outlyingness import outlyingness
from jspca._estimator.standardise import Standard
from jspca._estimator.subspace import Given, Plan

KEPT = 3.09  # the normal 99.9% point; trimming more would lock in the start's error
_NEAR = 1.96
_SAMPLE = len(LEVELS)
_FURTHER, _ROWS_EACH = 6, 15  # components beyond the k-th, and the rows that each of them needs
_FITS = 4  # to the least outlying half, to the half nearest that, and twice to the rows near those
_WITHIN = 0.5  # a side with more of its square in the subspace is skewness, or a group of its own
_LARGEST = 0.27  # a larger group that is this near is taken for part of the bulk
_ONE_SIDED = 2.3  # deviations, within which no row is dropped for lying on a crowded side


class Choice(NamedTuple):
    """The rows to fit."""

    weights: Array | None
    counts: Array  # of the rows that had a say
    status: Array


class _Bulk(NamedTuple):
    """The PCA of some of the sample. What is too small to measure has the precision zero."""

    standard: Standard
    axes: Array
    precisions: Array  # one over the axes' deviations
    rest: Array  # the same, for one of the other dimensions
    used: Array  # which axes there are enough rows for


class _Places(NamedTuple):
    """Where rows lie, as seen from a bulk."""

    distances: Array  # from the first k axes
    whitened: Array  # (n, axes)
    rest: Array  # the whitened length beyond those

    def off(self, k: int) -> Array:
        """Return the whitened distance from the first k axes."""
        squares = (self.whitened[:, k:] ** 2).sum(axis=1) + self.rest**2
        return where(self.distances > 0, squares**0.5, 0) if k else squares**0.5


def _bulk(sample: Table, weights: Array, last: _Bulk, k: int) -> _Bulk:
    xp, shares, p = namespace(weights), weights / weights.sum(), sample.shape[1]
    offset = combinations(last.standard.rows(sample), shares)
    standard = last.standard._replace(centre=last.standard.centre + offset * last.standard.scales)
    rows = standard.rows(sample)

    def improve(_: Array, axes: Array) -> tuple[Array, None]:
        scores = products(rows, axes.T)
        pulls = scores.T * shares
        return leading_axes(dot(pulls, scores), combinations(rows, pulls))[1], None

    axes = repeat(2, improve, last.axes)[0]
    basis, roots = where(last.used[:, None], axes, 0), xp.sqrt(shares)
    scores, rest = rows.per_row(lambda b: (b.times(basis.T), b.without(basis).lengths()))
    others = xp.maximum(p - last.used.sum(dtype=np.int32), 1).astype(rest.dtype)
    spreads = xp.concatenate([norm(scores.T * roots), norm(rest * roots)[None] / others**0.5])
    # A column that is constant in half of the rows must not make outliers of all the others.
    least = xp.maximum(1e-4 * spreads[k:].max(), 64 * epsilon(rest) * spreads.max())
    precisions = ratio(1, where(spreads > xp.maximum(least, norm(standard.noise.row)), spreads, 0))
    return _Bulk(standard, axes, precisions[:-1], precisions[-1], last.used)


def _places(bulk: _Bulk, table: Table, k: int, stretch: Array | None) -> _Places:
    xp, basis = namespace(bulk.axes), where(bulk.used[:, None], bulk.axes, 0)
    noise, far = bulk.standard.noise.outside(basis[:k], 0 * basis[:k, 0]), 1 / epsilon(basis)

    def in_block(block: Block) -> tuple[Array, ...]:
        left = block.without(basis[:k], noise)
        return left.lengths(), block.times(basis.T), left.without(basis[k:]).lengths()

    distances, scores, rest = bulk.standard.rows(table).per_row(in_block)
    if stretch is not None:
        factors = where(np.arange(len(basis)) < k, 1, stretch[:, None])
        distances, scores, rest = distances * stretch, scores * factors, rest * stretch
    whitened = xp.sign(scores) * xp.minimum(abs(scores) * bulk.precisions, far)
    return _Places(distances, whitened, xp.minimum(rest * bulk.rest, far))


def _held_out(places: _Places, kept: Array, count: Array, k: int) -> _Places:
    """Move the kept rows to where they would lie had the bulk been fitted without them."""
    xp, squares = namespace(kept), places.whitened**2
    share = kept * (_SAMPLE / count) / kept.sum()  # a row that is drawn several times goes as one
    first, every = (
        1 / (1 - xp.minimum(share * (1 + part.sum(axis=1)), 0.5))
        for part in (squares[:, :k], squares)
    )
    whitened = places.whitened * xp.sqrt(every)[:, None]
    return _Places(places.distances * first, whitened, places.rest * every)


def _crowded_side(places: _Places, is_far: Array, count: Array, k: int) -> Array:
    """Return the whitened direction of a cluster just beyond the bulk, or zero if none shows.

    Heavy tails fill both sides alike. Along that one direction a cluster stands out far more than
    it does in its distance. The result is scaled to give 1 halfway to the cluster.
    """
    units = ratio(places.whitened, places.off(0)[:, None])
    side = normalise(dot(is_far.astype(units.dtype), units))
    along = dot(places.whitened, side)
    xp = namespace(along)
    signs = where((abs(along) > 2.5) & (abs(along) < 10), xp.sign(along), 0)
    excess, number = (a.sum() * count / _SAMPLE for a in (signs, abs(signs)))
    halfway = ratio(where(signs > 0, along, 0).sum(), 2 * xp.maximum(signs, 0).sum())
    shows = (excess > 3 * number**0.5) & (inner(side[:k], side[:k]) < _WITHIN)
    is_minor = xp.maximum(signs, 0).mean() < _LARGEST
    return where(shows & is_minor, side / xp.maximum(halfway, _ONE_SIDED), 0)


class _Search(NamedTuple):
    """The last fit to the sample, and the rows that the next is to use."""

    kept: Array
    bulk: _Bulk
    side: Array
    cutoffs: Array  # for the distance, and for the whitened one
    usual: Array  # the typical whitened distance
    inflations: Array  # by which the sample's own distances fall short of a new row's


def _least(values: Array, extra: Array) -> Array:
    """Mark half of the sample, and a further share of it."""
    xp = namespace(values)
    half = xp.minimum((0.5 + extra) * _SAMPLE, _SAMPLE - 1).astype(np.int32)
    return values <= xp.sort(values)[half] * (1 + wide_radius(values))


def _beyond(places: _Places, search: _Search, k: int) -> Array:
    """Mark the rows that are too far from the subspace, or off it on the crowded side."""
    off = places.off(k)
    crowded = (dot(places.whitened, search.side) > 1) & (off > search.usual)
    return (places.distances > search.cutoffs[0]) | (off > search.cutoffs[1]) | crowded


def _search(sample: Table, stretch: Array | None, start: _Bulk, count: Array, k: int) -> _Search:
    """Concentrate a sample that stands for `count` rows."""
    xp, lengths = namespace(count), start.standard.rows(sample).per_row(lambda b: (b.lengths(),))[0]

    def refit(number: Array, last: _Search) -> tuple[_Search, None]:
        bulk = _bulk(sample, last.kept, last.bulk, k)
        own = _places(bulk, sample, k, stretch)
        places, z = _held_out(own, last.kept, count, k), where(number == 1, _NEAR + 0 * count, KEPT)
        plain, held_out = (xp.stack([a.distances, a.off(k), a.off(0)]) for a in (own, places))
        law, whole = concentrated_law(held_out, None, count), held_out[2]
        side = _crowded_side(places, whole > law.cutoff(_NEAR)[2], count, k)
        inflations = xp.maximum(ratio(*(total(a[:2], last.kept) for a in (held_out, plain))), 1)
        found = _Search(last.kept, bulk, side, law.cutoff(z)[:2], law.cutoff(0)[1], inflations)
        # A half's last component is noisy, and may point at the outliers, which then lie within
        # the subspace. So rows far out along it are left out here too, though not at the end.
        close = ~_beyond(places, found, k) & ~(whole > law.cutoff(z)[2])

        def least_outlying() -> Array:
            rows = start.standard.rows(sample)
            return _least(outlyingness(rows, bulk.axes, bulk.precisions, k), 0 * count)

        kept = when(number == 0, lambda: _least(whole, (k + 1) / (2 * count)), close)
        kept = when(number < 0, least_outlying, where(kept.any(), kept, True))
        return found._replace(kept=kept.astype(count.dtype)), None

    longest = xp.minimum(xp.sort(lengths)[_SAMPLE * 9 // 10], 1e4)
    drawn_in = where(lengths > longest, ratio(longest, lengths), 1) ** 2
    first = _Search(drawn_in, start, start.precisions, lengths[:2], lengths[0], lengths[:2])
    return repeat(1 + _FITS, lambda number, last: refit(number - 1, last), first)[0]


def _commonest_point(keys: Array, sampled: Array, counts: Array) -> Array:
    """Mark the rows that equal the commonest one, if it has over a tenth of the weight.

    Equal rows fill a half without giving it a direction, so the others decide.
    """
    blur = 1024 * epsilon(keys)
    copies = (abs(sampled[:, None] - sampled[12::25]) <= blur * abs(sampled[12::25])).sum(axis=0)
    key = sampled[12::25][copies.argmax()]
    equal = abs(keys - key) <= blur * abs(key)
    weight = total(equal.astype(counts.dtype), counts)
    return equal & (weight > counts.sum() / 10) & (weight > 4) & ~(equal | (counts == 0)).all()


def everyone(given: Given) -> Choice:
    """Return the choice of every row that has weight."""
    return Choice(given.weights, as_counts(given.weights), np.int32(0))


def choose_rows(plan: Plan, given: Given, stretch: Array | None = None) -> Choice:
    """Keep the rows that lie close to the bulk's subspace. `stretch` multiplies their distances."""
    given, k = frozen(given), plan.n_components
    standard, _, status = given.standardise(plan)
    progress.begin("choosing the rows to keep")
    rows, xp, (n, p) = standard.rows(given.table), namespace(standard.scales), given.table.shape
    weights = xp.ones(n, rows.dtype) if given.weights is None else given.weights
    counts, slant = as_counts(weights), normalise(scramble(p, weights))
    lengths, tilts = rows.per_row(lambda block: (block.lengths(), block.times(slant)))

    # Quantiles of length ignore the rows' order and any rotation, and a weight acts as so many
    # copies. A small table's rows appear several times each. A tilt separates equal lengths.
    keys = lengths + tilts * epsilon(tilts) ** (1 / 3)
    positions = rows_at_levels(keys, counts, LEVELS)
    aside = _commonest_point(keys, keys[positions], counts)
    is_most = total(aside.astype(counts.dtype), counts) >= counts.sum() / 2
    counts = where(aside, 0, counts)
    positions = when(aside.any(), lambda: rows_at_levels(keys, counts, LEVELS), positions)
    sample, count = given.table.take(positions), xp.minimum(counts.sum(), _SAMPLE)

    typical = lengths[positions[_SAMPLE // 2]]
    standard = standard.in_units(where(typical > 0, magnitude(typical[None]), 1))
    width = min(k + _FURTHER, p)
    mixes = scramble(width * _SAMPLE, weights).reshape(width, _SAMPLE)
    axes = normalise(
        combinations(standard.rows(sample), ratio(mixes * typical, lengths[positions]))
    )
    used = xp.arange(width, dtype=count.dtype) + 1 <= k + count / _ROWS_EACH
    start = _Bulk(standard, axes, 0 * axes[:, 0], 0 * count, used)
    found = _search(sample, None if stretch is None else stretch[positions], start, count, k)

    places = _places(found.bulk, given.table, k, stretch)

    def from_every_row() -> Array:
        law = concentrated_law(xp.stack([places.distances, places.off(k)]), counts, counts.sum())
        return law.cutoff(KEPT) * found.inflations

    # A sample that misses some rows must not set their limits.
    cutoffs = when(counts.sum() > _SAMPLE, from_every_row, found.cutoffs)
    kept = (aside & is_most) | ~_beyond(places, found._replace(cutoffs=cutoffs), k)
    return Choice(kept.astype(weights.dtype) * weights, counts, status)
