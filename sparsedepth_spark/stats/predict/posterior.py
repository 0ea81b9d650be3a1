"""The one solve of a subject: the weights of its shocks, and each visit given the others.

A visit has two shocks, its noise and the serial part's step since the visit before. Each is a
Student t, and so Gaussian given a factor of its variance. Sweeps of a Kalman smoother find the
factors and the subject's scale. A wrong value is a noise with no weight at all, and a jump is a
lasting step as large as the population is wide. A visit that is not exact, such as a count, is
replaced by a Gaussian *site* (expectation propagation; Minka 2001).

Heavy tails give a surprising subject several explanations. So it is solved from up to three starts,
and the likeliest is kept: the weights first; the wrong values and jumps first; or as an odd curve,
whose scores are larger than anyone's, which keeps an outlier from being tidied into an ordinary
subject.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .. import Array, kernels
from ..kernels import constants as c
from ..model.censoring import CensoredData
from ..model.family import SELDOM, Family, t_variance
from ..model.fits import Fits, Serial
from ..observations import Observations, offsets_of

LONGEST = 8_000  # visits. A longer subject is solved in pieces, so that memory stays bounded
_AT_ONCE = 60_000  # rows of such pieces
_SURPRISING = 14.0  # the z² of a shock from which the second start is tried
_ODD = 12.0  # and the scores' squared length, beyond twice their freedom, for the third
_ODD_SHARE = 0.02  # of the subjects, a priori
_OUTVOTED = 3  # one in so many of a subject's values may be called wrong
_IMPLAUSIBLE = 6.0  # sds of the population, beyond which a value needs no others to outvote it
_DOUBTFUL = -2.0  # the log odds of being wrong from which a value is suspect


def gaps_of(data: Observations) -> Array:
    """The time since each row's visit before; infinite for a first visit."""
    gaps = np.empty(len(data.times))
    np.subtract(data.times[1:], data.times[:-1], out=gaps[1:])
    gaps[data.offsets[:-1][data.counts > 0]] = np.inf
    return gaps


@dataclass(frozen=True)
class Posterior:
    """The two arrays of `kernels/constants.py`, which says what each row is."""

    data: Observations
    visits: Array
    subjects: Array
    phi: Array  # (N, K): the loadings at each visit

    def take(self, subjects: Array) -> Posterior:
        rows = self.data.rows(subjects)[0]
        chosen = np.flatnonzero(subjects) if subjects.dtype == bool else subjects
        visits = self.visits.take(rows, axis=1)
        of_subjects = self.subjects.take(chosen, axis=1)
        return Posterior(self.data.take(subjects), visits, of_subjects, self.phi[rows])

    def put(self, subjects: Array, part: Posterior) -> None:
        self.visits[:, self.data.rows(subjects)[0]] = part.visits
        self.subjects[:, subjects] = part.subjects

    def copy(self) -> Posterior:
        return Posterior(self.data, self.visits.copy(), self.subjects.copy(), self.phi)

    @property
    def mean(self) -> Array:
        """The curve at each visit, given the subject's other visits."""
        return self.visits[c.MEAN]

    @property
    def variance(self) -> Array:
        """That of `mean`, without the noise."""
        return self.visits[c.VARIANCE]

    @property
    def kept(self) -> Array:
        """The visits that are not wrong values."""
        return self.visits[c.KEPT] > 0

    @property
    def scale(self) -> Array:
        """The factor of the variances of each subject's noise and steps."""
        return self.subjects[c.SCALE]

    @property
    def scale_freedom(self) -> Array:
        """The visits that the smooth part leaves to show it."""
        return np.maximum(self.data.counts - self.subjects[c.SCORE_FREEDOM], 0)

    @property
    def score_squares(self) -> Array:
        return self.subjects[c.SCORE_SQUARES]

    @property
    def usual_noise(self) -> Array:
        """Each visit's noise variance at its subject's scale, before its own factor."""
        return self.visits[c.NOISE] * self.scale.repeat(self.data.counts)

    @property
    def usual_step(self) -> Array:
        """The same for its step."""
        return self.visits[c.STEP] * self.scale.repeat(self.data.counts)

    @property
    def site_variance(self) -> Array:
        return self.usual_noise * self.visits[c.NOISE_FACTOR] + self.visits[c.EXTRA]

    @property
    def precision(self) -> Array:
        """Of each site; 0 for a wrong value."""
        return self.visits[c.KEPT] / self.site_variance

    @property
    def leverage(self) -> Array:
        ratio = self.precision * self.variance
        return ratio / (1 + ratio)

    @property
    def suspect(self) -> Array:
        """The wrong values; or of a subject that has none, the worst value if it is doubtful."""
        data, suspect = self.data, ~self.kept
        odds = np.maximum(self.visits[c.ODDS], 2 * _DOUBTFUL)
        worst = data.greatest(odds)
        is_doubted = (worst > _DOUBTFUL) & (data.totals(suspect) == 0) & (data.counts > 0)
        if is_doubted.any():
            owners = data.owners
            suspect[data.first_of(is_doubted[owners] & (odds == worst[owners]))] = True
        return suspect

    def lasting_step(self) -> tuple[Array, Array]:
        """The z and the size of a lasting change since each row's visit before. The step there is
        taken to be of the usual size, so that it does not excuse itself. A first visit has 0."""
        of_step, cross = self.visits[c.STEP_CURVATURE], self.visits[c.CROSS]
        of_jump, jump = self.visits[c.JUMP_CURVATURE], self.visits[c.JUMP]
        added = self.usual_step * (self.visits[c.STEP_FACTOR] - 1)
        rest = 1 - of_step * added
        shared = cross * added
        determinant = np.maximum(rest * (1 - of_jump * jump) - cross * shared * jump, 1e-14)
        slope = (
            shared * self.visits[c.STEP_SLOPE] + rest * self.visits[c.JUMP_SLOPE]
        ) / determinant
        information = np.maximum((shared * cross + rest * of_jump) / determinant, 1e-12)
        slope[self.data.offsets[:-1][self.data.counts > 0]] = 0
        return slope / np.sqrt(information), slope / information

    def serial_step(self) -> tuple[Array, Array]:
        """The z of each step of the serial part, likewise, and its degrees of freedom."""
        usual = self.usual_step
        curvature = np.maximum(self.visits[c.STEP_CURVATURE], 1e-100)
        rest = np.maximum(1 / curvature - usual * self.visits[c.STEP_FACTOR], 1e-100)
        return self.visits[c.STEP_SLOPE] / curvature / np.sqrt(rest + usual), usual / (rest + usual)


@dataclass(frozen=True)
class Smoother:
    fit: Fits  # one
    family: Family

    def population(self, cells: CensoredData) -> tuple[Array, Array]:
        """The mean and the variance of anybody's latent value at each visit."""
        columns = cells.splines @ np.column_stack([self.fit.used_loadings, self.fit.means[0]])
        variance = np.einsum("nk,nk->n", columns[:, :-1], columns[:, :-1])
        variance += self.fit.serial.variance * self.family.step_factor
        variance += self._noises(cells) * self.family.noise_factor
        return columns[:, -1] + (0 if cells.shifts is None else cells.shifts), variance

    def noise_variance(self, cells: CensoredData, posterior: Posterior) -> Array:
        """That of each visit, at the scale that its subject's other visits show."""
        hidden = cells.observation_variance * cells.is_exact
        usual = posterior.visits[c.NOISE] * self.scales_without(posterior)
        return usual * t_variance(self.family.tail) + hidden

    def scales_without(self, posterior: Posterior) -> Array:
        """Each visit's subject's scale, had it lacked that visit."""
        counts = posterior.data.counts
        visits = posterior.visits
        scales = posterior.scale.repeat(counts)
        if not self.family.scale_tail:
            return scales
        prior = 1 / self.family.scale_tail
        freedom = prior + posterior.scale_freedom.repeat(counts)
        own_freedom = visits[c.KEPT] * (1 - posterior.leverage)
        square = np.minimum(visits[c.SLOPE] ** 2, 1e200) / np.maximum(visits[c.CURVATURE], 1e-100)
        return np.maximum(scales * (freedom - own_freedom * square), prior) / (
            freedom - own_freedom
        ).clip(prior)

    def implausible(self, cells: CensoredData) -> Array:
        """The values that no subject could have, whatever its others."""
        mean, variance = self.population(cells)
        return np.abs(self.family.z(cells, mean, variance)) > _IMPLAUSIBLE

    def solve(self, cells: CensoredData) -> Posterior:
        """Each subject's likeliest explanation. Where there are long ones, a few pieces are
        explained at a time."""
        if cells.data.counts.max(initial=0) <= LONGEST:
            return self._explained(cells)
        whole = self._start(cells)
        offsets, pieces = _pieces(cells.data)
        keys = cells.data.keys.repeat(pieces)
        apart = replace(
            cells, data=Observations(keys, offsets, cells.data.times, cells.data.values)
        )
        subjects = np.empty((c.SUBJECT_ROWS, len(keys)))
        for run in apart.data.runs(_AT_ONCE):
            part = self._explained(apart.take(run))
            whole.visits[:, offsets[run.start] : offsets[run.stop]] = part.visits
            subjects[:, run] = part.subjects
        return _joined(whole, subjects)

    def _explained(self, cells: CensoredData) -> Posterior:
        if not self.family.wrong:
            return self._run(self._start(cells), c.HELD)
        best = self._run(self._start(cells), c.WEIGHTS_FIRST)
        scores = best.subjects[c.FIRST_SCORES] - 2 * best.subjects[c.SCORE_FREEDOM]
        odd = np.flatnonzero(scores > _ODD)
        surprising = np.flatnonzero(best.subjects[c.FIRST_WORST] > _SURPRISING)
        if not len(again := np.r_[surprising, odd]):
            return best
        part = cells.take(again)
        data = part.data
        is_odd = np.arange(len(again)) >= len(surprising)
        # Wrong values in a run vouch for each other, so one start is without the implausible ones.
        is_possible = np.isfinite(part.outlier_log_density)
        free = self.implausible(part) & is_possible
        free &= (~is_odd & (data.totals(is_possible & ~free) > 0))[data.owners]
        # A search that begins by changing nothing would only follow the first start again.
        differs = is_odd | (best.subjects[c.FIRST_PRIORITY, again] > 0) | (data.totals(free) > 0)
        if not differs.any():
            return best
        again, is_odd = again[differs], is_odd[differs]
        start = self._start(part.take(differs))
        start.subjects[c.ODDNESS, is_odd] = c.MOST_ODD
        start.visits[c.KEPT, free[differs[data.owners]]] = 0
        start.subjects[c.ROOM] = _room(start.data, start.kept)
        others = self._run(start, c.SEARCH_FIRST)
        evidence, rivals = self.evidence(best), self.evidence(others)
        for among in (~is_odd, is_odd):
            if (wins := among & (rivals > evidence[again] + 1e-3)).any():
                best.put(again[wins], others.take(wins))
                evidence[again[wins]] = rivals[wins]
        return best

    def given(self, cells: CensoredData, weights: Posterior) -> Posterior:
        """The posterior with these weights, wrong values and jumps held."""
        start = self._start(cells)
        start.visits[c.VALUE : c.MEAN] = weights.visits[c.VALUE : c.MEAN]
        start.visits[c.VALUE, cells.is_exact] = cells.lower[cells.is_exact]
        start.subjects[: c.EVIDENCE] = weights.subjects[: c.EVIDENCE]
        return self._run(start, c.HELD)

    def evidence(self, posterior: Posterior) -> Array:
        """Each subject's log likelihood, by Laplace's method in its weights."""
        subjects = posterior.subjects
        tail = self.family.scale_tail
        evidence = subjects[c.EVIDENCE] - subjects[c.COSTS] - subjects[c.WIDTHS]
        if tail:
            evidence -= _scale_cost(posterior) / (2 * tail)
            evidence -= width(tail, posterior.scale_freedom)
        is_odd = subjects[c.ODDNESS] > 1
        cost = c.ODD_FREEDOM / 2 * np.log(subjects[c.ODDNESS, is_odd]) - np.log(_ODD_SHARE)
        evidence[is_odd] -= cost
        return evidence

    def tail_slopes(self, posterior: Posterior) -> Array:
        """(n, 3): its derivatives in each tail."""
        tail = self.family.scale_tail
        freedom = posterior.scale_freedom
        more = 1 + tail * freedom
        of_scale = _scale_cost(posterior) / 2 / (tail or np.inf) ** 2
        of_scale -= freedom / more / 2 + (1 - 1 / more**2) / 6
        return np.c_[posterior.subjects[[c.TAIL_SLOPE, c.STEP_TAIL_SLOPE]].T, of_scale]

    def variance_slopes(self, posterior: Posterior) -> Array:
        """(3, 2, n): the slopes of each subject's log likelihood given its sites and weights, and
        of their `width`, in the logarithms of σ², of a short step's variance and of the reach."""
        serial = self.fit.serial
        longer = np.exp(c.NUDGE)
        further = Serial(serial.variance * longer, serial.reach * longer)
        steps = np.array(further.steps(_gaps_in_pieces(posterior.data)))
        offsets, pieces = _pieces(posterior.data)
        subjects = posterior.subjects.repeat(pieces, axis=1)
        runs = np.empty((4, 2, pieces.sum()))
        solved = posterior.visits, subjects, posterior.phi, offsets, _longest_first(offsets)
        kernels.load("widths").nudged(*solved, self.family.tails, steps, runs)
        return np.add.reduceat(runs[1:] - runs[0], offsets_of(pieces)[:-1], axis=2) / c.NUDGE

    def _noises(self, cells: CensoredData) -> Array:
        return self.fit.noise_variances[0] * cells.noisiness

    def _start(self, cells: CensoredData) -> Posterior:
        data = cells.data
        is_possible = np.isfinite(cells.outlier_log_density)
        visits = np.empty((c.VISIT_ROWS, len(data.times)))
        visits[c.CENTRE] = cells.splines @ self.fit.means[0]
        if cells.shifts is not None:
            visits[c.CENTRE] += cells.shifts
        visits[c.LOWER], visits[c.UPPER] = cells.lower, cells.upper
        visits[c.NOISE] = self._noises(cells)
        gaps = _gaps_in_pieces(data)
        visits[c.DECAY], visits[c.STEP] = self.fit.serial.steps(gaps)
        visits[c.IF_WRONG] = cells.outlier_log_density + np.log(self.family.wrong or 1)
        # It takes two visits on either side to tell a jump from a wrong value.
        can_jump = np.zeros(len(gaps), dtype=bool)
        follows = np.isfinite(gaps)
        can_jump[1:-1] = follows[:-2] & follows[1:-1] & follows[2:] & (gaps[1:-1] > 0)
        if self.family.link(1) is not None:  # or one rare event would be a jump to a huge rate
            can_jump &= _lasts(data.values)
        visits[c.IF_JUMP] = np.where(can_jump, np.log(SELDOM), -np.inf)
        visits[c.VALUE] = data.values
        visits[c.EXTRA] = cells.observation_variance
        visits[c.NOISE_FACTOR] = visits[c.STEP_FACTOR] = 1
        visits[c.JUMP] = 0
        visits[c.KEPT] = is_possible
        subjects = np.ones((c.SUBJECT_ROWS, len(data)))
        subjects[c.ROOM] = _room(data, is_possible)
        return Posterior(data, visits, subjects, cells.splines @ self.fit.used_loadings)

    def _run(self, start: Posterior, mode: int) -> Posterior:
        if not len(start.data):
            return start
        offsets, pieces = _pieces(start.data)
        subjects = start.subjects.repeat(pieces, axis=1)
        subjects[c.ROOM] /= pieces.repeat(pieces)
        order = _longest_first(offsets)
        how = mode, self.family.likelihood
        solve = kernels.load("smoother").solve
        solve(start.visits, subjects, start.phi, offsets, order, self.family.tails, how)
        return replace(start, subjects=subjects) if pieces.max() == 1 else _joined(start, subjects)


def _joined(posterior: Posterior, of_pieces: Array) -> Posterior:
    """The posterior, with its subjects' rows made from those of their pieces."""
    offsets, pieces = _pieces(posterior.data)
    whole = np.add.reduceat(of_pieces, offsets_of(pieces)[:-1], axis=1)
    whole[[c.SCALE, c.ODDNESS, c.SCORE_SQUARES, c.SCORE_FREEDOM, c.FIRST_SCORES]] /= pieces
    ratios = (of_pieces[c.SCALE] / whole[c.SCALE].repeat(pieces)).repeat(np.diff(offsets))
    posterior.visits[c.NOISE_FACTOR : c.STEP_FACTOR + 1] *= ratios
    return replace(posterior, subjects=whole)


def _lasts(values: Array) -> Array:
    """Where a value and the next are both above the two before them, or both below."""
    after = np.array([values, np.roll(values, -1)])
    before = np.roll(after, 2, axis=1)
    return (after.min(axis=0) > before.max(axis=0)) | (after.max(axis=0) < before.min(axis=0))


def _pieces(data: Observations) -> tuple[Array, Array]:
    """The offsets of the pieces that are solved, and how many of them each subject has."""
    if data.counts.max(initial=0) <= LONGEST:
        return data.offsets.copy(), np.ones(len(data), dtype=np.int64)
    pieces = np.maximum(-(-data.counts // LONGEST), 1)
    owners = np.arange(len(data)).repeat(pieces)
    within = np.arange(len(owners)) - offsets_of(pieces)[owners]
    starts = data.offsets[owners] + within * data.counts[owners] // pieces[owners]
    return np.append(starts, data.offsets[-1]), pieces


def _longest_first(offsets: Array) -> Array:
    return np.argsort((offsets[:-1] - offsets[1:]).astype(np.int16), kind="stable")


def _gaps_in_pieces(data: Observations) -> Array:
    gaps = gaps_of(data)
    starts = _pieces(data)[0]
    gaps[starts[starts < len(gaps)]] = np.inf
    return gaps


def _room(data: Observations, kept: Array) -> Array:
    """How many of each subject's values may be wrong: those that are, and a share of the rest."""
    voters = data.totals(kept)
    return data.counts - voters + voters // _OUTVOTED


def _scale_cost(posterior: Posterior) -> Array:
    return np.log(posterior.scale) + 1 / posterior.scale - 1


def width(tail: float, freedom: Array) -> Array:
    """What a weight's uncertainty takes from the log likelihood at its mode: Stirling's series for
    the gamma functions of a Student t."""
    product = tail * freedom
    return np.log1p(product) / 2 + tail * product / (1 + product) / 6


def shock_width_slope(tail: float, shown: Array) -> Array:
    """That of a shock's `width`, in the share s of it that the visits show. A light tail's weight
    has the freedom s². A heavy one may be large enough to show a hidden shock, and pays for that
    chance with 4·tail²·s·(1 - s)⁶ more, or faint steps would always seem heavy-tailed."""
    hidden = 1 - shown
    unseen = 4 * tail**2 * np.square(hidden * hidden) * hidden
    less = 1 / (1 + tail * shown * (shown + unseen * hidden))
    return tail * less * (0.5 + tail * less / 6) * (2 * shown + unseen * (1 - 7 * shown))


def log_likelihoods(
    cells: CensoredData, mean: Array, variance: Array | float, noise: Array | float, family: Family
) -> Array:
    """(3, N): that of each visit under a Gaussian belief about its curve, and its slope and its
    curvature in the belief's mean."""
    beliefs = np.array(np.broadcast_arrays(cells.lower, cells.upper, mean, variance, noise))
    moments = np.empty((3, beliefs.shape[1]))
    kernels.load("tilted").likelihoods(beliefs, family.likelihood, moments)
    return moments
