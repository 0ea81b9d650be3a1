"""The model as a textbook has it, with one dense covariance for each subject."""

from dataclasses import replace

import numpy as np

from sparsedepth_spark.stats.model.basis import Basis
from sparsedepth_spark.stats.model.design import Design
from sparsedepth_spark.stats.model.fits import Fits, Serial

from ..helpers import observations

BASIS = Basis(6)
SERIALS = [Serial(), Serial(0.7, 0.3)]


def in_order(counts, seed=0):
    data = observations(counts, seed)
    return replace(data, times=data.times[np.lexsort((data.times, data.owners))])


def design_of(family, **more):
    link = {"transform": family.link(1)} if family.link(1) else {}
    return Design(np.linspace(0, 1, 3), BASIS, 0.0, 1.0, (-99, 99), family=family, **link, **more)


def random_fits(replicates=1, serial=SERIALS[0]):
    random = np.random.default_rng(replicates)
    loadings = random.normal(size=(replicates, BASIS.size, 3))
    loadings[1::2, :, 2] = 0
    means = random.normal(size=(replicates, BASIS.size))
    return Fits(means, loadings, random.uniform(0.05, 1, replicates), serial)


def levels(noise, sd=1.0):
    """A model in which a curve is flat, at a normal level."""
    return Fits(np.zeros((1, BASIS.size)), np.full((1, BASIS.size, 1), sd), np.array([noise]))


def covariance(fit, times):
    """Of the curve, without the noise."""
    phi, lags = BASIS.matrix(times) @ fit.loadings[0], np.abs(times[:, None] - times)
    return phi @ phi.T + fit.serial.variance * np.exp(-lags / fit.serial.reach)


def conditional(own, fit, wanted):
    """The mean and the covariance of one subject's curve at the wanted times."""
    times, seen = np.r_[own.times, wanted], len(own.times)
    mean, prior = BASIS.matrix(times) @ fit.means[0], covariance(fit, times)
    noise = fit.noise_variances[0] / (np.ones(seen) if own.weights is None else own.weights)
    gain = prior[seen:, :seen] @ np.linalg.inv(prior[:seen, :seen] + np.diag(noise))
    found = mean[seen:] + gain @ (own.values - mean[:seen])
    return found, prior[seen:, seen:] - gain @ prior[:seen, seen:]


def each_of(data):
    return (data.take(slice(i, i + 1)) for i in range(len(data)))


def drawn_from(fit, counts, seed=0):
    """Observations of the model itself, and the curves' true values there."""
    data, random = in_order(counts, seed), np.random.default_rng(seed + 1)
    true = np.concatenate(
        [
            random.multivariate_normal(
                BASIS.matrix(own.times) @ fit.means[0], covariance(fit, own.times), method="eigh"
            )
            for own in each_of(data)
        ]
    )
    return replace(data, values=true + fit.noise_variances[0] ** 0.5 * data.values), true
