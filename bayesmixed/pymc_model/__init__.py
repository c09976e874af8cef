"""The public blocks and the generative model. No other folder imports PyMC."""
