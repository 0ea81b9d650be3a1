"""The hot loops of `predict.py`, `residuals.py` and `moments.py`, which define them in NumPy.

The replicate axis is innermost, so each step of a tiny Cholesky factorisation serves several
replicates at once. There is no fast-math: every operation rounds as IEEE 754 says and sums run in
a written order, so equal subjects get bit-equal curves even on executors with different CPUs.
"""

from typing import Any

import numpy as np

from .. import Array
from ..compiled import LANES
from ..jit import inline, kernel
from .lanes import load, splat, sqrt, store, total, zeros

# Numba's disk cache notices changes to this file alone, so one to `lanes.py` must touch it too.
assert LANES == 8

# Replicates come in chunks of LANES; `c` is the chunk. Both forms of a subject's linear system live
# in one array `work` (rows, M + 1 + rows). The first M columns map a solution to coefficients, the
# next is the right-hand side, and the rest is the upper triangle of the symmetric matrix.


@inline
def _spline(weights: Any, array: Array, row: Any, a: int) -> Any:
    """A spline's value, from the four coefficients that start at `array[row][a]`."""
    return (weights[0] * load(array, row + (a,)) + weights[1] * load(array, row + (a + 1,))) + (  # noqa: RUF005
        weights[2] * load(array, row + (a + 2,)) + weights[3] * load(array, row + (a + 3,))  # noqa: RUF005
    )


@inline
def _observation_system(work: Array, data: Any, i: int, fits: Any, cov: Array, c: int) -> None:
    """The J×J form: [BΘ | y - Bμ | BΘB' + σ²I]."""
    offsets, first, splines, values = data
    means, _, noise = fits
    size = means.shape[1]
    for j in range(offsets[i + 1] - offsets[i]):
        at = offsets[i] + j
        a, pivot = first[at], size + 1 + j
        b = (
            splat(splines[at, 0]),
            splat(splines[at, 1]),
            splat(splines[at, 2]),
            splat(splines[at, 3]),
        )
        for m in range(size):
            store(work, (j, m), _spline(b, cov, (c, m), a))
        store(work, (j, size), splat(values[at]) - _spline(b, means, (c,), a))
        for p in range(j):
            store(work, (p, pivot), _spline(b, work, (p,), a))
        store(work, (j, pivot), _spline(b, work, (j,), a) + load(noise, (c,)))


@inline
def _sum_observations(sums: Array, data: Any, i: int) -> None:
    """All that the K×K form needs of a subject, however dense: (M, 8), where row m holds the seven
    entries of B'B from column m - 3 on, and then that of B'y."""
    offsets, first, splines, values = data
    sums[:] = 0
    for at in range(offsets[i], offsets[i + 1]):
        a, value = np.uint64(first[at]), values[at]
        b = splines[at, 0], splines[at, 1], splines[at, 2], splines[at, 3]
        for p in range(4):
            sums[a + np.uint64(p), 7] += b[p] * value
            for q in range(4):
                sums[a + np.uint64(p), 3 + q - p] += b[p] * b[q]


@inline
def _banded(left: Any, right: Any, columns: Array, c: int, k: int, m: int) -> Any:
    """Entry m of B'B times a padded column, from that row's first four and last three entries."""
    return _spline(left, columns, (c, k), m) + (
        (right[0] * load(columns, (c, k, m + 4)) + right[1] * load(columns, (c, k, m + 5)))
        + right[2] * load(columns, (c, k, m + 6))
    )


@inline
def _score_system(work: Array, sums: Array, fits: Any, c: int, products: Array) -> None:
    """The K×K form: [L' | L'B'(y - Bμ) | L'B'BL + σ²I]."""
    _, columns, noise = fits
    components, size = columns.shape[1] - 1, len(sums)
    for m in range(size):
        left = splat(sums[m, 0]), splat(sums[m, 1]), splat(sums[m, 2]), splat(sums[m, 3])
        right = splat(sums[m, 4]), splat(sums[m, 5]), splat(sums[m, 6])
        for k in range(components):
            store(products, (k, m), _banded(left, right, columns, c, k, m))
            store(work, (k, m), load(columns, (c, k, m + 3)))
        residual = splat(sums[m, 7]) - _banded(left, right, columns, c, components, m)
        store(products, (components, m), residual)
    for k in range(components):
        side, diagonal = splat(0.0), load(noise, (c,))
        for m in range(size):
            side += load(work, (k, m)) * load(products, (components, m))
            diagonal += load(work, (k, m)) * load(products, (k, m))
        store(work, (k, size), side)
        store(work, (k, size + 1 + k), diagonal)
        for p in range(k + 1, components):
            entry = splat(0.0)
            for m in range(size):
                entry += load(work, (k, m)) * load(products, (p, m))
            store(work, (k, size + 1 + p), entry)


@inline
def _eliminated(work: Array, j: int, pivot: int, column: int) -> Any:
    entry = load(work, (j, column))
    for p in range(j):
        entry -= load(work, (p, pivot)) * load(work, (p, column))
    return entry


@inline
def _whiten(work: Array, rows: int, size: int) -> None:
    """Multiply the system by the inverse Cholesky factor of its matrix, in place."""
    for j in range(rows):
        pivot = size + 1 + j
        scale = splat(1.0) / sqrt(_eliminated(work, j, pivot, pivot))
        for column in range(pivot + 1, size + 1 + rows):
            store(work, (j, column), scale * _eliminated(work, j, pivot, column))
        for p in range(j):
            factor = load(work, (p, pivot))
            for m in range(size + 1):
                store(work, (j, m), load(work, (j, m)) - factor * load(work, (p, m)))
        for m in range(size + 1):
            store(work, (j, m), scale * load(work, (j, m)))


@inline
def _solve(work: Array, rows: int, means: Array, c: int, curves: Array) -> None:
    """The coefficients, from the whitened system."""
    size = means.shape[1]
    for m in range(size):
        entry = load(means, (c, m))
        for j in range(rows):
            entry += load(work, (j, m)) * load(work, (j, size))
        store(curves, (c, m), entry)


@inline
def _add_band(band: Array, array: Array, rows: int, factor: Any) -> None:
    """Add factor × the band of array'array. Past the last column it adds what is never read."""
    for a in range(len(band)):
        s0 = s1 = s2 = s3 = splat(0.0)
        for j in range(rows):
            entry = load(array, (j, a))
            s0 += entry * entry
            s1 += entry * load(array, (j, a + 1))
            s2 += entry * load(array, (j, a + 2))
            s3 += entry * load(array, (j, a + 3))
        store(band, (a, 0), load(band, (a, 0)) + factor * s0)
        store(band, (a, 1), load(band, (a, 1)) + factor * s1)
        store(band, (a, 2), load(band, (a, 2)) + factor * s2)
        store(band, (a, 3), load(band, (a, 3)) + factor * s3)


@kernel
def predict(
    data: Any, fits: Any, cov: Array, real: Array, mean_out: Array, band_out: Array
) -> None:
    """Fill in each subject's coefficients (n, M) and the band of their covariance (n, band).

    `real` is 1 for a replicate and 0 for a lane that only pads the last chunk.
    """
    offsets, (means, columns, noise) = data[0], fits
    (chunks, size, _), components = means.shape, columns.shape[1] - 1
    replicates, few = real.sum(), components + 3  # up to `few`, the J×J form is the quicker
    work, curves = zeros((few, size + 1 + few, LANES)), zeros((chunks, size + 3, LANES))
    band, prior = zeros((size, 4, LANES)), zeros((size, 4, LANES))
    sums, products = np.empty((size, 8)), zeros((components + 1, size, LANES))
    for c in range(chunks):
        for a in range(size):
            for d in range(min(4, size - a)):
                store(prior, (a, d), load(prior, (a, d)) + load(cov, (c, a, a + d)))

    for i in range(len(offsets) - 1):
        count = offsets[i + 1] - offsets[i]
        rows = count if count <= few else components
        if count > few:
            _sum_observations(sums, data, i)
        for a in range(size):
            for d in range(4):
                store(band, (a, d), load(prior, (a, d)) if count <= few else splat(0.0))
        for c in range(chunks):
            if count <= few:
                _observation_system(work, data, i, fits, cov, c)
            else:
                _score_system(work, sums, fits, c, products)
            _whiten(work, rows, size)
            _solve(work, rows, means, c, curves)
            _add_band(band, work, rows, splat(-1.0) if count <= few else load(noise, (c,)))

        for m in range(size):
            summed = splat(0.0)
            for c in range(chunks):
                summed += load(curves, (c, m))
            mean_out[i, m] = total(summed) / replicates
            for c in range(chunks):
                store(
                    curves, (c, m), load(curves, (c, m)) - splat(mean_out[i, m]) * load(real, (c,))
                )
        _add_band(band, curves, chunks, splat(1.0))
        entry = 0
        for a in range(size):
            for d in range(min(4, size - a)):
                band_out[i, entry] = total(load(band, (a, d))) / replicates
                entry += 1


@kernel
def draw(data: Any, fits: Any, normals: Array, out: Array) -> None:
    """Fill in coefficients (n, chunks, M) drawn with the given normals (n, chunks, K)."""
    means, columns, noise = fits
    (chunks, size, _), components = means.shape, columns.shape[1] - 1
    work = zeros((components, size + 1 + components, LANES))
    sums, products = np.empty((size, 8)), zeros((components + 1, size, LANES))
    for i in range(len(out)):
        _sum_observations(sums, data, i)
        for c in range(chunks):
            _score_system(work, sums, fits, c, products)
            _whiten(work, components, size)
            for k in range(components):
                shift = sqrt(load(noise, (c,))) * load(normals, (i, c, k))
                store(work, (k, size), load(work, (k, size)) + shift)
            _solve(work, components, means, c, out[i])


@inline
def _evaluate(row: Array, data: Any, at: int, columns: Array) -> None:
    """An observation's row of Φ, and then its distance from the mean."""
    _, first, splines, values = data
    a, last = first[at], len(row) - 1
    for k in range(len(row)):
        row[k] = (splines[at, 0] * columns[a, k] + splines[at, 1] * columns[a + 1, k]) + (
            splines[at, 2] * columns[a + 2, k] + splines[at, 3] * columns[a + 3, k]
        )
    row[last] = values[at] - row[last]


@kernel
def residuals(
    data: Any, columns: Array, noise: float, left: Array, leverages: Array, totals: Array
) -> None:
    """Under the one fit [L μ]: what each BLUP leaves of each observation, the observation's
    leverage, and for each subject (n, 4) the `totals` that `residuals.py` names."""
    offsets, rank = data[0], columns.shape[1] - 1
    row, system, scores = np.empty(rank + 1), np.empty((rank, rank + 1)), np.empty(rank)
    for i in range(len(offsets) - 1):
        system[:] = 0
        plain = squared = 0.0
        for at in range(offsets[i], offsets[i + 1]):
            _evaluate(row, data, at, columns)
            plain += row[rank]
            squared += row[rank] * row[rank]
            for k in range(rank):
                for other in range(k, rank + 1):
                    system[k, other] += row[k] * row[other]
        for k in range(rank):  # to U and U⁻ᵀ Φ'r, where U'U = Φ'Φ + σ²I; the diagonal inverted
            for p in range(k):
                for other in range(k, rank + 1):
                    system[k, other] -= system[p, k] * system[p, other]
            system[k, k] = 1 / np.sqrt(max(system[k, k], 0.0) + noise)
            for other in range(k + 1, rank + 1):
                system[k, other] *= system[k, k]
        distance = 0.0
        for k in range(rank - 1, -1, -1):
            score = system[k, rank]
            for other in range(k + 1, rank):
                score -= system[k, other] * scores[other]
            scores[k] = score * system[k, k]
            distance += scores[k] * scores[k]
        totals[i, 1], totals[i, 2], totals[i, 3] = distance, plain, squared
        for at in range(offsets[i], offsets[i + 1]):
            _evaluate(row, data, at, columns)
            residual, leverage = row[rank], 0.0
            for k in range(rank):
                residual -= row[k] * scores[k]
                for p in range(k):
                    row[k] -= system[p, k] * row[p]
                row[k] *= system[k, k]
                leverage += row[k] * row[k]
            left[at], leverages[at] = residual, leverage
            distance += residual * residual / noise
        totals[i, 0] = distance


@kernel
def moments(data: Any, central: Array, places: Array, edges: Array, sums: Array) -> None:
    """Add to the sums (units, F + 2, F). An observation pairs with the sum of those before it."""
    offsets, first, splines, values = data
    factors, z, before = np.empty(5), np.empty(15), np.empty(sums.shape[2])
    for unit in range(len(sums)):
        for i in range(edges[unit], edges[unit + 1]):
            before[:] = 0
            for at in range(offsets[i], offsets[i + 1]):
                for a in range(4):
                    factors[a] = splines[at, a]
                factors[4], entry = values[at], 0
                for a in range(5):
                    for b in range(a, 5):
                        z[entry], entry = factors[a] * factors[b], entry + 1
                for e in range(15 if at > offsets[i] else 0):
                    row, factor = np.uint32(2 + places[first[at], e]), z[e]
                    for f in range(len(before)):
                        sums[unit, row, f] += factor * before[f]
                for e in range(15):
                    place = np.uint32(places[first[at], e])
                    before[place] += z[e]
                    sums[unit, 1, place] += z[e] if central[at] else 0.0
            for f in range(len(before)):
                sums[unit, 0, f] += before[f]
