"""Repeat an analysis on new data and new simulations, for `coverage` and `significance`.

One such repetition is a *trial*.
"""
