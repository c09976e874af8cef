"""The kinds of correlation within a series, by their function in a formula."""

from bayesmixed.residuals.ar import Autoregression
from bayesmixed.residuals.ou import OrnsteinUhlenbeck
from bayesmixed.residuals.protocol import Correlation
from bayesmixed.residuals.unstr import Unstructured

CORRELATIONS: dict[str, type[Correlation]] = {
    Autoregression.name: Autoregression,
    OrnsteinUhlenbeck.name: OrnsteinUhlenbeck,
    Unstructured.name: Unstructured,
}
