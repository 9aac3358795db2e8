"""An emulator's likelihood as a figure shows it, in the bins and not in their summaries.

A *node* is one simulation of the emulator's suite. Its *held-out error* is its bins less those that
the other nodes predict, and so holds both the noise and the emulator's own error.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ...arrays import Array
from ...emulator.diagnosis import left_out_errors
from ...emulator.emulator import Emulator
from ...emulator.mocks import as_noisy_as_data, at_mean_noise, residual_dataset
from ..binned import BinnedLikelihood
from ..cost import Cost
from ..models import Model
from ..nuisances import Nuisance
from ..settings import CorrectionSettings

if TYPE_CHECKING:
    from ..data_likelihood import DataLikelihood
    from .emulator import EmulatorModel


def emulated_bins(
    model: "EmulatorModel", experiment: "DataLikelihood", point: Array
) -> BinnedLikelihood:
    """Return the comparison of the data with the emulated bins, near a point of the parameters."""
    emulator = model.emulator
    inputs = model.emulator_points(experiment, point[None])
    dataset = emulator.suite.dataset
    reduction = dataset.reduction
    node_errors = left_out_errors(emulator)
    noise = residual_dataset(emulator, inputs, node_errors)
    dataset = replace(
        noise, x=dataset.x, full_data=dataset.full_data, reduction=reduction, layout=dataset.layout
    ).with_data(dataset.data)
    prediction = emulator.predict_bins(inputs)
    # In logarithms, the templates are linearised about the bins that they fit best.
    fitted = emulator.with_best_amplitudes(prediction)[0]
    divisors = np.exp(fitted) if emulator.additive else 1
    predict: Callable[[Array], Array] = emulator.predict_bins
    if emulator.additive:
        change = np.exp(fitted) - np.exp(prediction[0])
        tangent_part = (change + emulator.additive.offset) / divisors
        predict = partial(_logarithms_without_templates, emulator, change, tangent_part)
    names = experiment.origin.options.get("marginalise") or range(len(emulator.amplitudes))
    nuisances = {
        str(name): Nuisance(prior, reduction.padded(template / divisors))
        for name, (template, prior) in zip(names, emulator.amplitudes, strict=True)
    }
    likelihood = experiment.with_parts(
        dataset=dataset,
        model=Model(
            partial(_full_length_bins, emulator, predict), model.required, cost=Cost.VECTORISED
        ),
        nuisances=nuisances,
        settings=CorrectionSettings("matched" if dataset.n_sims else "none"),
    )
    errors = as_noisy_as_data(emulator, at_mean_noise(emulator, node_errors), inputs, prediction)
    return BinnedLikelihood(likelihood, np.exp if emulator.suite.is_log else np.asarray, errors)


def _logarithms_without_templates(
    emulator: Emulator, change: Array, tangent_part: Array, points: Array
) -> Array:
    """Return ln of the bins plus the templates' fitted `change`, less their linear part in that."""
    bins = np.exp(emulator.predict_bins(points)) + change
    return emulator.suite.as_stored(bins) - tangent_part


def _full_length_bins(
    emulator: Emulator, predict: Callable[[Array], Array], /, **arguments: Any
) -> Array:
    """Return the emulated bins with zeros for the cut ones: a vector, or rows for columns."""
    rows = emulator.suite.dataset.reduction.padded(predict(emulator.points(arguments)))
    return rows if any(map(np.ndim, arguments.values())) else rows[0]
