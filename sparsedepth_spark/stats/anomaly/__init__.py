"""Who is unusual: p-values and their calibration, false discovery rates, and the flags."""
