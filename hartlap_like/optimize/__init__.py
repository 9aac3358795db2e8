"""The fitter: derivatives, least squares, and the Laplace approximation at the maximum."""
