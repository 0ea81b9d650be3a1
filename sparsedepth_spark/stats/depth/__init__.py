"""Depths from curves: ranks, sketches, α and flags."""
