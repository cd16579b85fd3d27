"""The paper's moment series, (3.1) with (8.8), as a reference. It ignores the floor."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, zeta

_TRUSTED_ERROR = 1e-6


class SeriesValue(NamedTuple):
    probability: float
    error: float  # an estimate, from cancellation and from the last term

    @property
    def lost_precision(self) -> bool:
        return not self.error < _TRUSTED_ERROR * self.probability


def moment_series(
    count: int, share: float, location: float, shocks: int, terms: int
) -> SeriesValue:
    orders = np.arange(1.0, count + terms)
    cumulants = shocks * (share / shocks) ** orders * zeta(np.maximum(orders, 2))
    cumulants[:1] = share * (location + np.euler_gamma)
    moments = np.ones(count + terms)  # of share * intensity, each over its factorial
    for order in range(1, len(moments)):
        moments[order] = cumulants[:order] @ moments[:order][::-1] / order
    extra = np.arange(terms)
    with np.errstate(all="ignore"):
        binomials = np.exp(gammaln(count + extra + 1) - gammaln(count + 1) - gammaln(extra + 1))
        summands = (-1.0) ** extra * binomials * moments[count:]
        rounding = len(moments) * np.finfo(float).eps * np.abs(summands).sum()
        return SeriesValue(float(summands.sum()), float(rounding + abs(summands[-1])))
