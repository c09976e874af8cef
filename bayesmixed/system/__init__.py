"""The penalised normal equations, shared by all fitters."""
