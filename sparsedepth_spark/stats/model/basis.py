"""Cubic B-splines with equally spaced knots on [0, 1]."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_matrix

from .. import Array

ORDER = 4
_NEAR, _HARDLY = 0.75, 0.01  # knot intervals; and of the times that one has on average
# Between visits that are far apart a smooth curve would swing wide, and no held-out observation
# could show it. So bends there are penalised this many times as much, which joins the dots.
STRAIGHT = 100
NON_ZERO = 15  # statistics of one observation: the products of four splines and a value


@dataclass(frozen=True)
class Basis:
    """The M splines b(t) in which means, eigenfunctions and curves are all expressed.

    The model sees an observation (t, y) only through the outer product of (b(t), y) with itself.
    That matrix is banded but for its last row and column; its F distinct entries are the
    observation's *statistics*, and a subject's statistics are the sum of its observations'.
    """

    size: int

    def local(self, times: Array) -> tuple[Array, Array]:
        """The index (N) of the first non-zero spline at each time, and the four values (N, 4).
        Outside [0, 1] they level off, after going on for about one knot interval."""
        intervals = self.size - ORDER + 1
        position = np.clip(times, 0, 1) * intervals
        first = np.clip(position.astype(np.int64), 0, self.size - ORDER)
        u = position - first
        v = 1 - u
        pieces = [v * v * v, u * u * (3 * u - 6) + 4, v * v * (3 * v - 6) + 4, u * u * u]
        values = np.empty((len(times), ORDER))
        for column, piece in zip(values.T, pieces, strict=True):
            np.divide(piece, 6, out=column)
        if (is_outside := (times < 0) | (times > 1)).any():
            excess = times[is_outside] * intervals - position[is_outside]
            slopes = np.where(excess[:, None] < 0, [-1, 0, 1, 0], [0, -1, 0, 1]) / 2
            values[is_outside] += slopes * np.tanh(excess)[:, None]
        return first, values

    def matrix(self, times: Array) -> Array:
        """b(t) for each time, (N, M)."""
        first, values = self.local(times)
        matrix = np.zeros((len(times), self.size))
        np.put_along_axis(matrix, first[:, None] + np.arange(ORDER), values, axis=1)
        return matrix

    def sparse(self, times: Array) -> csr_matrix:
        """`matrix`, as a sparse one. Its products add each row's terms in one order, whatever the
        other rows."""
        return self.sparse_from(*self.local(times))

    def sparse_from(self, first: Array, values: Array) -> csr_matrix:
        """`sparse`, from what `local` gives."""
        places = (np.arange(self.size)[:, None] + np.arange(ORDER)).astype(np.int32).take(first, 0)
        starts = ORDER * np.arange(len(first) + 1, dtype=np.int32)
        return csr_matrix((values.ravel(), places.ravel(), starts), (len(first), self.size))

    @cached_property
    def band(self) -> tuple[Array, Array]:
        """Rows and columns of the upper triangle of b(t) b(t)' that can be non-zero."""
        rows, columns = np.triu_indices(self.size)
        near = columns - rows < ORDER
        return rows[near], columns[near]

    @cached_property
    def entries(self) -> tuple[Array, Array]:
        """Row and column of each of the F statistics: the band, then b y, then y²."""
        rows, columns = self.band
        every = np.arange(self.size + 1)
        return np.r_[rows, every], np.r_[columns, np.full_like(every, self.size)]

    @cached_property
    def unpack(self) -> Array:
        """The (M+1, M+1, F) tensor that turns statistics back into their symmetric matrix."""
        rows, columns = self.entries
        tensor = np.zeros((self.size + 1, self.size + 1, len(rows)))
        index = np.arange(len(rows))
        tensor[rows, columns, index] = tensor[columns, rows, index] = 1
        return tensor

    @cached_property
    def counter(self) -> Array:
        """The (F) vector that reads the number of observations off statistics: splines sum to 1."""
        return self.unpack[:-1, :-1].sum(axis=(0, 1))

    @cached_property
    def places(self) -> Array:
        """For each knot interval, where an observation's non-zero statistics stand among the F."""
        left, right = np.triu_indices(ORDER + 1)
        # The rows of the outer product that the four splines and the value stand in.
        rows = np.arange(self.size - ORDER + 1)[:, None] + np.arange(ORDER + 1)
        rows[:, ORDER] = self.size
        return self.unpack.argmax(axis=2)[rows[:, left], rows[:, right]].astype(np.int32, order="C")

    def statistics(self, times: Array, values: Array) -> csr_matrix:
        """Each observation's statistics, (N, F)."""
        first, splines = self.local(times)
        factors = np.vstack([splines.T, values])
        left, right = np.triu_indices(ORDER + 1)
        entries = (factors[left] * factors[right]).T.ravel(), self.places[first].ravel()
        starts = np.arange(len(times) + 1) * NON_ZERO
        return csr_matrix((*entries, starts), shape=(len(times), self.unpack.shape[2]))

    @cached_property
    def gram(self) -> Array:
        """∫ b(t) b(t)' dt, exact by Gauss-Legendre quadrature on each knot interval."""
        intervals = self.size - ORDER + 1
        nodes, weights = np.polynomial.legendre.leggauss(ORDER)
        matrix = self.matrix((np.arange(intervals)[:, None] + (nodes + 1) / 2).ravel() / intervals)
        return matrix.T * np.tile(weights / (2 * intervals), intervals) @ matrix

    @property
    def peaks(self) -> Array:
        """The time in [0, 1] at which each spline is largest."""
        return np.clip((np.arange(self.size) - 1) / (self.size - ORDER + 1), 0, 1)

    def roughness(self, order: int = 2, within: slice = slice(None)) -> Array:
        """The P-spline penalty (M, M): the squared differences of neighbouring coefficients, among
        those `within`."""
        differences = np.diff(np.eye(self.size)[within], order, axis=0)
        return differences.T @ differences

    def loading_roughness(self, within: slice = slice(None)) -> Array:
        """Third differences, which spare a smooth bend, and a little of the second, so that a
        large penalty leaves straight lines."""
        return self.roughness(3, within) + self.roughness(2, within) / 20

    def coverage(self, times: Array) -> "Coverage":
        intervals = self.size - ORDER + 1
        edges = (np.arange(intervals + 1) + np.array([[-_NEAR], [_NEAR]])) / intervals
        near = np.diff(np.searchsorted(np.sort(times), edges), axis=0)[0]
        return Coverage(near <= _HARDLY * len(times) / intervals)

    def evaluate(self, times: Array, coefficients: Array) -> Array:
        """Curves (G, n) from their coefficients (M, n)."""
        return ordered_product(self.matrix(times), coefficients)


@dataclass(frozen=True)
class Coverage:
    """Where the splines have no data. Between visits a curve is to be straight, and beyond them
    level."""

    unseen: Array  # (M - 2): which knots have hardly any time near

    @cached_property
    def within(self) -> slice:
        """The coefficients from the first seen knot to the last."""
        seen = np.flatnonzero(~self.unseen)
        return slice(seen[0], seen[-1] + 3) if len(seen) else slice(0, len(self.unseen) + 2)

    @property
    def gaps(self) -> Array:
        """Which of the bends `within` are unseen."""
        return self.unseen[self.within.start : self.within.stop - 2]

    @property
    def bends(self) -> Array:
        """The second differences of the coefficients `within`, as rows."""
        return np.diff(np.eye(len(self.unseen) + 2)[self.within], 2, axis=0)

    @cached_property
    def roughness(self) -> tuple[Array, Array]:
        """The penalties (M, M) of a mean curve and of a component."""
        basis = Basis(len(self.unseen) + 2)
        unseen = self.bends[self.gaps]
        straight = STRAIGHT * unseen.T @ unseen
        of_mean = basis.roughness(2, self.within)
        of_loadings = basis.loading_roughness(self.within)
        return of_mean + straight, of_loadings + straight

    @cached_property
    def outer_slopes(self) -> Array:
        """The first differences that reach the other coefficients, as rows."""
        slopes = np.diff(np.eye(len(self.unseen) + 2), axis=0)
        within = self.within
        return np.vstack([slopes[: within.start], slopes[within.stop - 1 :]])


def waves(size: int, count: int) -> Array:
    """The coefficients (size, count) of a constant and of ever quicker cosines."""
    return np.cos(np.pi * np.outer(np.arange(size) + 0.5, np.arange(count)) / size)


def ordered_product(sparse: Array, array: Array) -> Array:
    """`sparse @ array`, with a column's terms added in one fixed order, whatever its neighbours. A
    library's product does not promise that, and would split ties between equal subjects."""
    product = np.zeros((len(sparse), array.shape[1]))
    for row, column in zip(*np.nonzero(sparse), strict=True):
        product[row] += sparse[row, column] * array[column]
    return product
