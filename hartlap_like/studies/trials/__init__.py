"""Repeat an analysis on new data and simulations, as `coverage` and `significance` do."""
