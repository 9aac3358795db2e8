"""What may make an emulator wrong for some data."""

from collections.abc import Iterator

import numpy as np

from ..arrays import Array
from ..errors import InputError, listing
from .emulator import Emulator
from .summaries import span_of

_CURVED = 0.25  # the variance about a plane, over the noise's, from which cross terms matter
_CLEAR = 4  # the significance of the parameters' effect over all nodes, which chance may give
_FEWEST_VALUES = 5  # of a parameter: a cubic through them can still be tested
FAR = 3  # times the χ² of any other vector, which no tail explains


def doubts_about(emulator: Emulator) -> Iterator[str]:
    """Warnings, unless the emulator must be refused."""
    design = emulator.design
    if pair := design.never_varied_together():
        text = f"no node varies {listing(pair)} together, so their cross term cannot be learnt"
        if _is_curved(emulator):
            raise InputError(
                f"emulator: {text}, and the model is curved. Give a suite that varies all "
                "parameters at once, such as a Latin hypercube."
            )
        yield f"{text}. The model is straight along each, so that term is taken to be small."
    yield from on_learning(emulator)
    data, *nodes = distances(emulator)
    if data > FAR * max(nodes):
        yield (
            f"the data are unlike any node, with {data / max(nodes):.3g} times the chi2 of the "
            "oddest. Check their units, bins and noise."
        )


def on_learning(emulator: Emulator) -> Iterator[str]:
    """Whether the nodes show the parameters' effect at all, and enough of its curve."""
    design = emulator.design
    means = emulator.predict(design.nodes)[0]
    if np.sum((means - means.mean(axis=0)) ** 2) < _CLEAR**2:
        yield (
            "no summary clearly depends on the parameters, so the posterior is about the prior. "
            "Check that the rows of params and the vectors are in one order."
        )
    columns = zip(design.names, design.nodes.T, strict=True)
    if (few := [n for n, each in columns if len(set(each)) < _FEWEST_VALUES]) and _is_curved(
        emulator
    ):
        yield (
            f"the model is curved, and {listing(few)} takes too few values to test that curve, so "
            f"the errors may be too small. Use {_FEWEST_VALUES} values or more."
        )


def _is_curved(emulator: Emulator) -> bool:
    design = emulator.design
    means, terms = emulator.predict(design.nodes)[0], design.quadratic(design.nodes)
    basis = span_of(terms[:, : len(design.names) + 1])
    return bool(np.sum((means - basis @ (basis.T @ means)) ** 2) > _CURVED * len(means))


def distances(emulator: Emulator) -> Array:
    """The χ² of the data and then of each node, against the mean and covariance of all the others.

    That covariance is the whole suite's, so a value of the parameters is neither needed nor tested.
    Its median eigenvalue is added to it, so that there is an inverse however few the nodes are.
    They get the noise that they lack.
    """
    suite, rng = emulator.suite, np.random.default_rng(0)
    shift = sum(template * prior[0] for template, prior in emulator.amplitudes if prior)
    nodes = suite.vectors + missing_noise(emulator, len(suite.vectors), rng)
    rows = np.vstack([suite.dataset.data - shift, nodes]) @ emulator.noise.whitening()
    left, sizes, _ = np.linalg.svd(rows - rows.mean(axis=0), full_matrices=False)
    leverages = left**2 @ (sizes**2 / (sizes**2 + np.median(sizes) ** 2))
    return len(rows) * leverages / (1 - 1 / len(rows) - leverages).clip(min=1e-14)


def missing_noise(
    emulator: Emulator, count: int, rng: np.random.Generator, deviations: Array | None = None
) -> Array:
    """Rows that make nodes as noisy as the data.

    They are drawn from any simulations' `deviations` from their mean, by default the suite's own.
    """
    suite, dataset, extra = emulator.suite, emulator.suite.dataset, emulator.noise.extra
    rows = np.zeros((count, suite.vectors.shape[1]))
    if suite.noise < 1 and dataset.can_split:
        assert dataset.simulations is not None
        own = (
            dataset.simulations - dataset.simulations.mean(0) if deviations is None else deviations
        )
        rows += np.sqrt((1 - suite.noise) * dataset.scale) * rng.choice(
            own, count, count > len(own)
        )
    elif suite.noise < 1:
        rows += _gaussian((1 - suite.noise) * dataset.covariance.matrix, count, rng)
    return rows if extra is None else rows + _gaussian(extra, count, rng)


def _gaussian(matrix: Array, count: int, rng: np.random.Generator) -> Array:
    sd = np.sqrt(matrix.diagonal()).clip(min=1e-150)
    unit = matrix / sd / sd[:, None]
    return sd * rng.multivariate_normal(0 * sd, unit, count, method="eigh", check_valid="ignore")
