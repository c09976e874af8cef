"""The kinds of correlation within a series, by their function in a formula."""

from bayesmixed.residuals.ar import Autoregression
from bayesmixed.residuals.ar1 import VisitToVisit
from bayesmixed.residuals.arma import MovingAverage
from bayesmixed.residuals.cosy import CompoundSymmetry
from bayesmixed.residuals.ou import OrnsteinUhlenbeck
from bayesmixed.residuals.protocol import Correlation
from bayesmixed.residuals.toep import Toeplitz
from bayesmixed.residuals.unstr import Unstructured

CORRELATIONS: dict[str, type[Correlation]] = {
    kind.name: kind
    for kind in (
        Autoregression,
        MovingAverage,
        OrnsteinUhlenbeck,
        Unstructured,
        CompoundSymmetry,
        Toeplitz,
        VisitToVisit,
    )
}
