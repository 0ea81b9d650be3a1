"""The sections of the benchmark, by name."""

from .accuracy.covariates import clusters, covariates
from .accuracy.daily import daily
from .accuracy.dirty import dirty, discoveries
from .accuracy.families import discrete, worlds
from .accuracy.flags import flags
from .accuracy.fleets import fleets
from .accuracy.labels import labelled, labels
from .accuracy.measures import measured, measures
from .accuracy.real import designs, paper, real
from .accuracy.trials import tables, trials
from .accuracy.unusual import unusual
from .clinic import additions, clinic, fresh, scale
from .dense import depth, matrix
from .groups import groups, many, middling
from .jobs import families, likelihood, local, options, run, serial, tied, tuning
from .large import against, kinds, learning, sites, widths
from .parts import auto, long, startup
from .shapes import clinics, fleet, mixedlm, quarter_hours, small

SECTIONS = {
    section.__name__: section
    for section in (
        clinic,
        fleet,
        quarter_hours,
        clinics,
        small,
        mixedlm,
        against,
        sites,
        widths,
        kinds,
        learning,
        additions,
        fresh,
        scale,
        run,
        serial,
        tuning,
        options,
        families,
        local,
        auto,
        likelihood,
        tied,
        depth,
        matrix,
        startup,
        flags,
        groups,
        middling,
        many,
        trials,
        tables,
        long,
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
