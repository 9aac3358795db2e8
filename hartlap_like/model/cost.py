"""What a call of a model costs, which decides how it may be called."""

from enum import IntEnum


class Cost(IntEnum):
    """From the cheapest to the most expensive. A whole costs as much as its costliest part."""

    VECTORISED = 0  # a batch of points costs little more than one
    FUNCTION = 1  # one point at a time, but of its arguments alone
    COMPONENT = 2  # each point has to go through Cobaya
    THEORY = 3  # and a theory code runs for it
