"""A huge finite value means "forbidden", and gives what −inf gives."""

import logging
from dataclasses import replace

import cobaya
import numpy as np
import pytest
from cobaya.log import LoggedError
from scipy import stats

import hartlap_like as hl
from hartlap_like.mcmc.coordinates import Coordinates
from hartlap_like.mcmc.move_mixture import MoveMixture
from hartlap_like.mcmc.run import run_ensemble_chain
from hartlap_like.mcmc.state import ChainState
from hartlap_like.mcmc.stopping import Goal, begin_recording
from hartlap_like.model.walls import is_wall

from helpers import EMCEE, LIKE, assert_moments, long

UV = {"u": {"prior": [-5, 5], "ref": 0.5}, "v": {"prior": [-5, 5], "ref": 1}}
GAP = stats.truncnorm(0.3 / 0.5**0.5, np.inf, -0.3, 0.5**0.5)  # of v − u in `ordered`


def ordered(wall, speed, place="likelihood", **sampler):
    """The rows of a Gaussian whose peak lies beyond the wall at u = v."""

    def like(u, v):
        assert u < v or place == "likelihood", "it was called beyond the prior's wall"
        return -2 * ((u - 0.3) ** 2 + v**2) if u < v else wall

    info = {"likelihood": {"it": {"external": like, "speed": speed}}, "params": UV}
    if place == "prior":
        info["prior"] = {"order": lambda u, v: 0.0 if u < v else wall}
    info["sampler"] = {EMCEE: {"ess": 300, "seed": 1, "max_steps": 3000} | sampler}
    products = cobaya.run(info | {"stop_at_error": True})[1].products()
    assert products["converged"]
    return products["sample"][["u", "v"]].to_numpy()


def test_only_huge_placeholder_values_are_walls():
    walls = [-1e30, 1e30, -1e20, 5e29, -1e300, np.finfo(float).min, np.float32(1e20), -3.21e61]
    assert is_wall(np.array(walls)).all()
    assert not is_wall(np.array([0, -1e7, -1e12, -1.2345678e18, np.nan, np.inf])).any()


@pytest.mark.long
@pytest.mark.parametrize("place", ["likelihood", "prior"])
@pytest.mark.parametrize(("speed", "surrogate"), [(-1, False), (1, False), (1, True)])
def test_a_wall_gives_the_same_chain_as_minus_infinity(place, speed, surrogate):
    right = ordered(-np.inf, speed, place, surrogate=surrogate)
    assert_moments(np.diff(right), GAP.mean(), GAP.std(), 300, GAP.stats("k") + 3)
    wall = -1e30 if place == "likelihood" else 1e100
    np.testing.assert_array_equal(ordered(wall, speed, place, surrogate=surrogate), right)


@pytest.mark.parametrize("wall", [-1e10, long(-999_999.0)])
@pytest.mark.parametrize(("speed", "surrogate"), [(-1, False), (1, False), (1, True)])
def test_a_wall_that_could_be_an_offset_still_cuts_the_chain(wall, speed, surrogate):
    rows = ordered(wall, speed, surrogate=surrogate)
    assert_moments(np.diff(rows), GAP.mean(), GAP.std(), 300, GAP.stats("k") + 3)


@pytest.mark.parametrize("wall", [-1e30, -1e10])
def test_walkers_that_all_start_on_a_wall_are_refused(wall):
    info = {"likelihood": {"disc": lambda u, v: 0.0 if u**2 + v**2 < 0.01 else wall}, "params": UV}
    with pytest.raises(LoggedError, match="each `ref`"):
        cobaya.run(info | {"sampler": {EMCEE: {"seed": 1, "n_walkers": 8}}})


@pytest.mark.parametrize("speed", [-1, 1])
def test_a_large_offset_is_no_wall(speed):
    peak = {"external": lambda u, v: -(u**2 + v**2) / 2 - 1e9, "speed": speed}
    info = {"likelihood": {"peak": peak, "constant": lambda u: -1e10}, "params": UV}
    rows = cobaya.run(info | {"sampler": {EMCEE: {"ess": 400, "seed": 1}}})[1].samples()
    assert_moments(rows[["u", "v"]], 0, 1, 400)


def failing_above(limit, value, bins=slice(None)):
    def model(x, a, b):
        prediction = a * x + b
        prediction[bins] = prediction[bins] if b < limit else value
        return prediction

    return model


@pytest.mark.parametrize("value", [1e30, -1e10, 3.3e200])
@pytest.mark.parametrize(
    "options",
    [
        {"correction": "hartlap"},
        {"correction": "sellentin_heavens"},
        {"correction": "matched", "marginalise": {"c": {"template": np.ones(12)}}},
        {"extra_covariance": np.full(12, 0.01)},
    ],
)
def test_a_wall_in_a_prediction_forbids_its_point(line, value, options):
    sound = line.experiment(**options)
    options = options | {"model": failing_above(1.5, value)}
    expected = [sound.log_like(a=2, b=1), -np.inf]
    assert line.experiment(**options).log_like([[2, 1], [2, 2]]) == pytest.approx(expected)
    assert [line.model(**options).loglike([2, b])[0] for b in (1, 2)] == pytest.approx(expected)


def test_huge_data_are_no_wall(line):
    huge = {"data": 1e40 * line.data, "simulations": 1e40 * line.simulations}
    scaled = line.experiment(**huge, model=lambda x, a, b: 1e40 * (a * x + b))
    assert scaled.log_like(a=2, b=1) == pytest.approx(-line.hartlap * line.chi2() / 2)


def test_a_wall_in_a_cut_bin_is_ignored(line):
    cut = line.experiment(model=failing_above(0, 1e30, [0]), bin_range=[1, 12])
    assert cut.log_like(a=2, b=1) == line.experiment(bin_range=[1, 12]).log_like(a=2, b=1)


@pytest.mark.parametrize("value", [1e30, long(1e10)])
def test_a_surrogate_and_the_fit_stop_at_a_predictions_wall(line, value):
    best, covariance = line.solution()
    sd = np.sqrt(covariance[1, 1] / line.hartlap)
    priors = {"a": (-5, 5), "b": (-3, 2)}
    experiment = line.experiment(model=failing_above(best[1] + sd / 2, value), priors=priors)
    samples = hl.sample(experiment, surrogate=True, ess=400, seed=1).samples["b"]
    right = stats.truncnorm(-np.inf, 0.5, best[1], sd)
    assert_moments(samples, right.mean(), right.std(), 400, right.stats("k") + 3)
    fit = hl.check(experiment).as_dict()["fit"]["params"]
    assert list(fit.values()) == pytest.approx(best, abs=0.1 * sd)


def test_a_wrapped_likelihoods_wall_is_not_softened_by_the_student_t():
    theirs = {"theirs": {"external": lambda u, v: -(u**2) if u < v else -1e30}}
    options = {"likelihood": theirs, "n_sims": 30, "n_bins": 5, "correction": "sellentin_heavens"}
    options |= {"already_applied": "none", "log_normalisation": 0}
    model = cobaya.get_model(
        {"likelihood": {"hartlap_like.CorrectedLikelihood": options}, "params": UV}
    )
    assert [model.loglike(point)[0] for point in ([0, 1], [1, 0])] == [0, -np.inf]


@pytest.mark.parametrize("block", ["likelihood", "prior"])
def test_the_curvature_beside_a_wall_does_not_depend_on_its_height(line, block):
    edge = line.solution()[0][0]

    def k(wall):
        info = line.info({"a": {"prior": [-9, 9], "ref": 1}, "b": {"prior": [-9, 9]}})
        cut = {"cut": lambda a: 0.0 if a < edge else wall}
        info[block] = info.get(block, {}) | cut
        return hl.calibrate(info).as_dict()["likelihoods"][LIKE]["n_params"]

    assert k(-1e30) == k(-1e10) == k(-np.inf)


@pytest.mark.parametrize("thickness", [0, 1e-12, 1e-5])
def test_an_ensemble_that_has_lost_a_dimension_is_not_converged_until_it_regains_it(thickness, rng):
    def rows(points):
        return np.column_stack([np.ones(len(points)), np.sum(points**2, axis=1) / 2, points])

    along, across = rng.standard_normal((2, 32))
    points = np.column_stack([along + thickness * across, along - thickness * across]) / 2**0.5
    goal = Goal(ess=200, max_steps=3000)
    log = logging.getLogger("test")
    state = ChainState.start(rows(points), Coordinates.identity(2), MoveMixture.parse("de"), 1)
    state = begin_recording(replace(state, n_opening_steps=0), 2, goal, "de", log)
    *_, last = run_ensemble_chain(state, rows, goal, log)
    if last.converged or thickness:
        assert last.converged
        assert np.diff(last.chain()[..., 2:]).std() == pytest.approx(2**0.5, rel=4 / 400**0.5)
