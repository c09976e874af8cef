"""Blocks of latent coefficients, and the parameters θ of their priors."""
