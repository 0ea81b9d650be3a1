"""Depths from curves on a grid: exact ranks, sketches, and the level α of the bands.

    MBD = mean over t of ((r - 1)(n - r) + n - 1) / C(n, 2)

r is the rank of a curve's value at t among the n curves (López-Pintado and Romo 2009; Sun, Genton
and Nychka 2012). MBD_U pools the n estimates with their lower and upper 100(1 - α)% limits, and is
the mean MBD of a subject's three curves, or layers, among those 3n (Sguera and López-Pintado).

depth.py has the sums, ranks.py the exact ranks, sketch.py ranks with a bounded error, and alpha.py
the rule for α. presence.py restricts all of them to the subjects that are present at t.
"""
