"""The blocked sampler: sweeps of Gibbs and Metropolis steps, each at a cost linear in the data.

The coefficients x are the few dense ones β, and the effects b of each grouping factor or field. A
sweep takes, in turn:

    a term's levels      given all else they are independent (a field's, colour by colour), with
                         the precision Aᵢ + Q⁻¹;
    its covariance Q     given b, and again with b following its conditional distribution, which
                         integrates it out;
    a nested pair        the same for an outer term, while the inner one's effects make up for
                         every change, so that only the two priors decide;
    β, with the smooths' τ
                         along directions in which all effects follow as their conditional means
                         do, which integrates them out;
    the family's parameters.

For a linear Gaussian model these are exact draws from cross-products, and no row is visited. In any
other, a working Gaussian model lends its curvature C⁻¹ to the proposal

    x′ = x + (1 − ρ)·C·∇log π(x) + √(1 − ρ²)·C^(1/2)·ε,

and the true density decides, level by level. Sweeps are added until the draws are nearly
independent.

`setup` fills the `records`. `likelihood` is the true one, and `steps` holds the proposals and
their tuning. `terms` joins the moves of `levels` and `scales`, `dense` has those of β, and a map
adds `transport`. `sweep` joins them, and `sampler` runs it.
"""
