"""The two estimators of μ, L and σ² in y = b(t)' (μ + L ξ) + ε; `fpca` defines the symbols.

The moment estimator smooths the pooled observations for the mean, and the products of a subject's
residuals at two times for the covariance (Yao, Müller and Wang 2005). It is the paper's.

The likelihood estimator maximises

    Σᵢ log N(yᵢ; Bᵢ μ, Bᵢ L L' Bᵢ' + σ² I) - (μ' P μ + λ tr L' Q L) / 2

where Bᵢ holds the splines at subject i's times, and P and Q penalise roughness (James, Hastie and
Sugar 2000). It runs EM with parameter expansion (Liu, Rubin and Wu 1998), and chooses λ and the
rank by cross-validation. Under a family, rounds of EM alternate with expectation propagation.
"""
