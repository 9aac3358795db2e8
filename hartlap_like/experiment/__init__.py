"""A data set, a prediction and priors, with the one fitter. Nothing here imports Cobaya."""
