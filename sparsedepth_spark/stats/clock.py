"""Days since 1970, by the clock of a time zone."""

import numpy as np

from . import Array

_MICROSECONDS = 86_400e6
_RANGE = 90_000  # days on either side of 1970, which pandas can hold


def local(times: Array, zone: str | None) -> Array:
    """Local times from UTC ones. Clocks change on the quarter hour, so each of those is looked up
    once."""
    if not zone:
        return times
    import pandas as pd

    held = np.nan_to_num(times).clip(-_RANGE, _RANGE)
    quarters, which = np.unique(np.floor(held * 96 + 1e-7), return_inverse=True)
    moments = pd.to_datetime(quarters.astype(np.int64) * 900, unit="s", utc=True)
    ahead = moments.tz_convert(zone).tz_localize(None) - moments.tz_localize(None)
    shifted = times * _MICROSECONDS + 1e6 * np.asarray(ahead.total_seconds())[which]
    return np.rint(shifted) / _MICROSECONDS
