"""The sections of the benchmark, by name."""

from .dense import depth, matrix
from .flags import flags
from .groups import groups, many
from .jobs import billion, likelihood, local, options, run, scale, score, serial, tied
from .real import designs, paper, real
from .small import auto, kernel, startup

SECTIONS = {
    section.__name__: section
    for section in (
        run,
        serial,
        options,
        local,
        auto,
        billion,
        score,
        likelihood,
        tied,
        depth,
        matrix,
        kernel,
        startup,
        flags,
        groups,
        many,
        scale,
        real,
        designs,
        paper,
    )
}
