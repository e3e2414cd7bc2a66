"""What is exactly zero in the sampled plant, for ż = (M₀ + Σ δᵢ(s) Mᵢ) z.

The error bound of a series is small there and never zero, so it takes an argument to drop it.
Both arguments here start from the variation of constants, and hold for any path of δ:

    Φ(δ) − Φ(0) = Σᵢ ∫ δᵢ(s) Φ(δ; T, s) Mᵢ exp(M₀ s) ds
"""

from __future__ import annotations

import numpy as np

from rmpc_ros.arrays import Array, Mask
from rmpc_ros.problem.enclosing.factorisation import exact_product, invariant_rows


def uncertain_entries(nominal: Array, slopes: Array) -> Mask:
    """Mark the entries of Φ that may depend on δ. An entry (r, j) does not if either holds:

    - No chain of non-zero coefficients leads from j to r through an uncertain one.
    - Column j of Mᵢ M₀ᵏ is zero for all i and k, so the motion from j never excites a term. This
      finds cancellations, as when a push moves both ends of an uncertain spring alike.
    """
    uncertain = np.asarray(slopes.any(axis=0))
    chains = _chains(uncertain | (nominal != 0))
    seen, _ = invariant_rows(np.vstack(list(slopes)), nominal)
    return np.asarray((chains @ uncertain @ chains) & seen.any(axis=0))


def only_the_mean_counts(nominal: Array, slopes: Array) -> bool:
    """Whether the paths of these δ matter only through their means, if no δ drives what a δ sees.

    The integrand is then δᵢ(s) exp(M₀ (T − s)) Mᵢ exp(M₀ s), and its matrix is constant if Mᵢ
    commutes with M₀. An integrator with a varying gain is the usual case.
    """
    return not any(
        exact_product(np.hstack([nominal, slope]), np.vstack([slope, -nominal])).any()
        for slope in slopes
    )


def _chains(links: Mask) -> Mask:
    """Mark (r, j) if any number of links, or none, leads from j to r."""
    chains = links | np.eye(len(links), dtype=bool)
    for k in range(len(chains)):
        chains |= chains[:, [k]] & chains[[k]]
    return chains
