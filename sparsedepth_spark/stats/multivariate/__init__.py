"""Several measures a subject: how they go together, and one depth and p-value from theirs.

    (ξ₁, …, ξₚ) ~ N(0, I + Δ)

ξₘ holds the leading scores of measure m, which is fitted alone, and Δ their correlations with the
other measures' scores (Happ and Greven 2018). coupling.py estimates Δ by moments. borrowing.py
updates each measure's scores from the others by Bayes' rule. combination.py averages the depths
(Ieva and Paganoni 2013), and joins the p-values by Simes's and Šidák's rules.
"""
