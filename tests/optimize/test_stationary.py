"""Fits go on from points where only the gradient vanishes, and across the cut of a period."""

import cobaya
import numpy as np
import pytest
from scipy import optimize

import hartlap_like as hl

from helpers import EMCEE, LIKE

X = np.linspace(0, 2 * np.pi, 12, endpoint=False)


def wave(x, amplitude, phase):
    return amplitude * np.sin(x + phase)


def product(x, u, v):
    return u * v * np.sin(x) + u * v**2 * np.cos(x)


class Case:
    """Data of a model, and their best fit as scipy finds it from the truth."""

    def __init__(self, rng, model, truth):
        vectors = model(X, *truth) + 0.1 * rng.standard_normal((101, 12))
        self.options = {"x": X, "data": vectors[0], "simulations": vectors[1:], "model": model}
        precision = np.linalg.inv(np.cov(vectors[1:].T))

        def chi2(point):
            residual = vectors[0] - model(X, *point)
            return residual @ precision @ residual

        self.best = optimize.minimize(chi2, truth).x

    def info(self, **params):
        return {"likelihood": {LIKE: self.options}, "params": params}

    def assert_found_by_all(self, subject, expected=None):
        expected = self.best if expected is None else expected
        for fitted, tolerance in (
            (hl.check(subject).as_dict()["fit"]["params"], 0.005),
            (hl.calibrate(subject).as_dict()["best_fit"], 0.005),
            (hl.coverage(subject, trials=2).as_dict()["truth"], 0.005),
            (hl.compress(subject).as_dict()["best_fit"], 0.1),  # under the rough covariance
        ):
            assert list(fitted.values()) == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize("phase", [2.4, -2.0])
@pytest.mark.parametrize("lowest", [0, 1e-12])
def test_the_mode_is_found_from_an_amplitude_of_zero(rng, phase, lowest):
    case = Case(rng, wave, [1, phase])
    amplitude = {"prior": [lowest, 5], "ref": lowest}
    case.assert_found_by_all(case.info(amplitude=amplitude, phase={"prior": [-3, 3], "ref": 0}))


@pytest.mark.parametrize("prior", [[-4, 4], {"dist": "norm", "loc": 0, "scale": 50}])
def test_every_study_finds_the_mode_from_a_saddle(rng, prior):
    case = Case(rng, product, [1.5, -0.8])
    entry = {"prior": prior, "ref": 0, "proposal": 1e-6}
    case.assert_found_by_all(case.info(u=entry, v=entry))


def test_the_mode_is_found_from_a_saddle_of_another_likelihood(line):
    info = line.info()
    info["params"] |= {name: {"prior": [-5, 5], "ref": 0, "proposal": 1e-6} for name in "uv"}
    info["likelihood"]["wells"] = lambda u, v: -20 * (u * v - 1) ** 2 - 5 * (u - v) ** 2
    best_fit = hl.calibrate(info).as_dict()["best_fit"]
    assert np.abs([best_fit["u"], best_fit["v"]]) == pytest.approx([1, 1], abs=0.1)


@pytest.mark.parametrize("start", [-np.pi, 0.0, 2.75, 10.0])
def test_the_mode_is_found_across_the_cut_wherever_the_range_starts(rng, start):
    case = Case(rng, wave, [1, 2.7])
    ends = [start, start + 2 * np.pi]

    def guarded(x, amplitude, phase):
        assert ends[0] <= phase <= ends[1]
        return wave(x, amplitude, phase)

    case.options["model"] = guarded
    expected = [case.best[0], start + (case.best[1] - start) % (2 * np.pi)]
    phase = {"prior": ends, "ref": [start + (3.8 - start) % (2 * np.pi), 0.1], "periodic": True}
    info = case.info(amplitude={"prior": [0, 5], "ref": [1, 0.1]}, phase=phase)
    case.assert_found_by_all(info, expected)
    assert "edge" not in str(hl.check(info))


def periodic(case, start, **options):
    priors = {"amplitude": (0, 5), "phase": (start, start + 2 * np.pi)}
    return hl.Experiment(**case.options, priors=priors, periodic="phase", **options)


def test_shifting_a_periodic_range_changes_no_density(rng):
    case = Case(rng, wave, [1, 2.7])
    middle, split = (periodic(case, case.best[1] - s, correction="matched") for s in (np.pi, 0.01))
    assert split.log_posterior([1, -4]) == pytest.approx(middle.log_posterior([1, -4 + 2 * np.pi]))


def test_shifting_a_periodic_range_changes_no_coverage(rng):
    case = Case(rng, wave, [1, 2.7])
    middle, split = (periodic(case, case.best[1] - s, correction="matched") for s in (np.pi, 0.01))
    ones, others = (hl.coverage(experiment, trials=60).as_dict() for experiment in (middle, split))
    for name, figures in ones["corrections"].items():
        expected = pytest.approx(figures["params"]["phase"], abs=0.02)  # one trial
        assert others["corrections"][name]["params"]["phase"] == expected


def test_shifting_a_periodic_range_changes_no_effective_k(rng):
    case = Case(rng, wave, [1, 2.7])
    middle, split = (periodic(case, case.best[1] - s, correction="matched") for s in (np.pi, 0.01))
    ones, others = (
        hl.calibrate(experiment).as_dict()["likelihoods"] for experiment in (middle, split)
    )
    assert ones == others


@pytest.mark.long
@pytest.mark.parametrize("through_cobaya", [False, True])
def test_summaries_are_right_for_a_chain_that_straddles_the_cut(rng, through_cobaya):
    case = Case(rng, wave, [1, 2.7])
    ess = 4000
    widths = {}
    for name, shift in (("middle", np.pi), ("split", 0.02)):
        start = case.best[1] - shift
        if through_cobaya:
            phase = {"prior": [start, start + 2 * np.pi], "periodic": True}
            info = case.info(amplitude={"prior": [0, 5]}, phase=phase)
            cobaya.run(info | {"sampler": {EMCEE: {"ess": ess, "seed": 1}}, "output": name})
        else:
            result = hl.sample(periodic(case, start), ess=ess, seed=1, output=name)
            assert result.params["phase"].sd < 0.06
            assert np.ptp(result.figure(["phase"]).axes[0].get_xlim()) < 1
        chain = hl.compare(chains=[name]).as_dict()["chains"][name]
        new = hl.reweight(name, correction="matched").as_dict()
        widths[name] = [
            chain["params"]["phase"]["sd"],
            chain["area68"],
            new["params"]["phase"]["sd"],
        ]
        for summary in (chain, new):
            moments = summary["params"]["phase"]
            assert moments["mean"] == pytest.approx(case.best[1], abs=5 * moments["sd"] / ess**0.5)
        assert new["likelihoods"].popitem()[1]["n_params"] == pytest.approx(2, abs=0.05)
    assert widths["split"] == pytest.approx(widths["middle"], rel=4 * (2 / ess) ** 0.5)


def test_a_period_needs_a_bounded_free_parameter(line):
    with pytest.raises(hl.InputError, match="unknown periodic parameter 'c'"):
        line.experiment(periodic=["c"])
    with pytest.raises(hl.InputError, match="two bounds"):
        line.experiment(priors=None, periodic="a")
