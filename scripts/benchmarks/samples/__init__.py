"""Simulated tables whose truth is known, for the benchmark and the tests."""
