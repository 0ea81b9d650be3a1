"""The sections of the benchmark, by name."""

from .clinic import clinic, fresh, scale
from .covariates import clusters, covariates
from .daily import daily
from .dense import depth, matrix
from .dirty import dirty, discoveries
from .families import discrete, worlds
from .flags import flags
from .fleets import fleets
from .groups import groups, many, middling
from .jobs import laws, likelihood, local, options, run, serial, tied, tuning
from .labels import labelled, labels
from .large import against, learning, widths
from .measures import measured, measures
from .parts import auto, kernel, startup
from .real import designs, paper, real
from .shapes import clinics, fleet, mixedlm, small
from .unusual import unusual

SECTIONS = {
    section.__name__: section
    for section in (
        clinic,
        fleet,
        clinics,
        small,
        mixedlm,
        against,
        widths,
        learning,
        fresh,
        scale,
        run,
        serial,
        tuning,
        options,
        laws,
        local,
        auto,
        likelihood,
        tied,
        depth,
        matrix,
        kernel,
        startup,
        flags,
        groups,
        middling,
        many,
        real,
        discrete,
        worlds,
        dirty,
        discoveries,
        unusual,
        covariates,
        clusters,
        daily,
        fleets,
        labels,
        labelled,
        measures,
        measured,
        designs,
        paper,
    )
}
