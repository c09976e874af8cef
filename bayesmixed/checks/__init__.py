"""Tests of whether a model suits its data, each of which names the model that mends a fault.

A row's quantile residual is Φ⁻¹(F(y)), for its fitted distribution function F; where F jumps at y,
a point within the jump is drawn. At the estimates these residuals are too small, and correlated
within clusters. But at one draw from the posterior, effects included, they are independent and
standard normal if the model is right (Johnson's pivotal quantities). So a score z that is standard
normal for such residuals is so at every draw.

One draw is noisy, so z is averaged over many. By the law of total variance, that average has the
variance 1 − v, where v is the variance of z between the draws.
"""
