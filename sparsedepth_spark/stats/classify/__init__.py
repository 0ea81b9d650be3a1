"""Subjects in labelled classes: whether the classes differ, and which one a subject is in.

    T = U' V⁻¹ U ~ χ²

U is the sum of a class's gradients of the log likelihood under the pooled fit, and V is their
sandwich variance. That is Rao's score test in its robust form (Boos 1992), and needs only sums over
subjects (score_tests.py, comparison.py).

The classifier stacks (Wolpert 1992) two Gaussian models of each class and a forest of extremely
randomised trees (Geurts, Ernst and Wehenkel 2006), with weights fitted to held-out subjects.
"""
