"""The centre of a `derivatives` model is never the data, nor a mean at another cosmology."""

import numpy as np
import pytest
from scipy import stats

import hartlap_like as hl

X = np.linspace(0.1, 2, 12)
SD = 0.3
FIDUCIAL = 2 * X + 1


def noise(rng, count):
    return SD * rng.normal(size=(count, len(X)))


def derivatives(rng, n_seeds=40, bend=0.0, step=0.1, matched=True):
    """Simulate the derivatives of a x + b at a = 2 and b = 1, with a term in a's step squared."""
    first = noise(rng, n_seeds)
    second = first if matched else noise(rng, n_seeds)
    entries = {}
    for name, slope, curve, fiducial in (("a", X, bend, 2), ("b", X**0, 0, 1)):
        middle = FIDUCIAL + curve * step**2 * X**2
        sides = {"plus": middle + step * slope + first, "minus": middle - step * slope + second}
        entries[name] = {**sides, "step": step, "fiducial": fiducial}
    return entries


def experiment(entries, **options):
    return hl.Experiment(**{"data": FIDUCIAL, "model": {"derivatives": entries}} | options)


def centre_of(subject):
    return subject.predict(a=2, b=1)


def codes(subject):
    return [finding.code for finding in subject.findings()]


def midpoint(entries):
    return np.mean([entries["b"]["plus"], entries["b"]["minus"]], axis=(0, 1))


def jackknife(rng):
    regions = 2.5 * X + 1 + 10 * noise(rng, 100)
    vectors = (regions.sum(axis=0) - regions) / 99
    return {"data": regions.mean(axis=0), "simulations": vectors, "resampling": "jackknife"}


def test_resamples_leave_the_centre_to_the_seeds(rng):
    entries = derivatives(rng)
    assert centre_of(experiment(entries, **jackknife(rng))) == pytest.approx(midpoint(entries))


@pytest.mark.parametrize("elsewhere", [0.5 * X, -FIDUCIAL, 0.6 * np.cos(9 * X)])
@pytest.mark.parametrize("n_sims", [18, 300])
def test_a_mean_that_lies_elsewhere_is_not_the_centre(rng, elsewhere, n_sims):
    entries = derivatives(rng)
    subject = experiment(entries, simulations=FIDUCIAL + elsewhere + noise(rng, n_sims))
    assert centre_of(subject) == pytest.approx(midpoint(entries))
    assert "other-centre" in codes(subject)


def test_large_steps_do_not_hide_another_cosmology(rng):
    subject = experiment(derivatives(rng, step=5), simulations=2.3 * X + 1 + noise(rng, 300))
    assert "other-centre" in codes(subject)


def test_curvature_is_no_other_cosmology(rng):
    simulations = FIDUCIAL + noise(rng, 300)
    subject = experiment(derivatives(rng, 500, bend=0.1, step=1), simulations=simulations)
    assert centre_of(subject) == pytest.approx(simulations.mean(axis=0))


@pytest.mark.parametrize(("n_seeds", "n_sims"), [(1, 100), (3, 100), (200, 16)])
def test_a_sound_mean_is_kept(rng, n_seeds, n_sims):
    trials = 40
    n_alarms = 0
    for _ in range(trials):
        entries = derivatives(rng, n_seeds, matched=False)
        subject = experiment(entries, simulations=FIDUCIAL + noise(rng, n_sims))
        n_alarms += "other-centre" in codes(subject)
    assert n_alarms <= stats.binom(trials, 2e-4).ppf(0.999)


def test_a_known_mean_is_the_centre_and_has_no_noise(rng):
    options = {"simulations": FIDUCIAL + noise(rng, 30), "covariance_scale": 0.01}
    subject = experiment(derivatives(rng), known_mean=FIDUCIAL, **options)
    assert centre_of(subject) == pytest.approx(FIDUCIAL)
    assert not subject.model_noise.mean_products.any()


def test_a_known_mean_that_the_seeds_contradict_draws_a_warning(rng):
    subject = experiment(derivatives(rng), simulations=noise(rng, 100), known_mean=0 * X)
    assert "other-centre" in codes(subject)


def test_a_centre_from_few_seeds_widens_the_covariance(rng):
    assert experiment(derivatives(rng, 4), **jackknife(rng)).dataset.model_noise > 0.1


def test_simulations_elsewhere_are_no_second_side(rng):
    entries = derivatives(rng)
    del entries["a"]["minus"]
    with pytest.raises(hl.InputError, match="cannot be the second side"):
        experiment(entries, simulations=2.5 * X + 1 + noise(rng, 100))


@pytest.mark.parametrize(
    "options",
    [
        {"model": {"templates": {"amplitude": "mean"}}},
        {"model": {"templates": {"a": X}}, "marginalise": {"c": {"template": "mean"}}},
    ],
)
def test_the_mean_of_resamples_is_no_template(rng, options):
    with pytest.raises(hl.InputError, match="mean of jackknife vectors is the data"):
        hl.Experiment(**jackknife(rng), **options)
