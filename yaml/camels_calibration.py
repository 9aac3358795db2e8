"""The function that yaml/camels.yaml applies to its emulated power spectrum."""


def calibrated(prediction, m):
    """Return the spectrum as it is measured with a multiplicative error m."""
    return (1 + m) * prediction
