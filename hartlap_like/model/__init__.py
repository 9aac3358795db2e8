"""Models, the prior, experiments and the posterior. Nothing here imports Cobaya."""
