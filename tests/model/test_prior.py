import numpy as np
import pytest
from scipy import special, stats

import hartlap_like as hl
from hartlap_like.model.prior import Prior

DISTRIBUTIONS = {
    "flat": stats.uniform(-1, 4),
    "gaussian": stats.norm(2, 0.3),
    "truncated": stats.truncnorm(0.5, 3, loc=-1, scale=2),
    "logarithmic": stats.loguniform(1e-3, 10),
    "heavy": stats.cauchy(scale=2),
}


@pytest.mark.parametrize("names", [*([name] for name in DISTRIBUTIONS), list(DISTRIBUTIONS)])
def test_the_density_of_a_prior_is_scipys(names, rng):
    chosen = [DISTRIBUTIONS[name] for name in names]
    columns = [distribution.rvs(20, random_state=rng) for distribution in chosen]
    expected = sum(
        distribution.logpdf(column) for distribution, column in zip(chosen, columns, strict=True)
    )
    log_densities = (
        Prior.from_distributions(DISTRIBUTIONS).restricted(names).log_density(np.transpose(columns))
    )
    np.testing.assert_allclose(log_densities, expected, rtol=1e-12, atol=1e-12)


def test_every_bounded_prior_informs_but_only_a_gaussian_one_is_a_residual():
    prior = Prior.from_distributions(DISTRIBUTIONS | {"free": None}).restricted(
        ["flat", "gaussian", "free"]
    )
    expected = [DISTRIBUTIONS["flat"].std(), 0.3, np.inf]
    np.testing.assert_allclose(prior.information().errors, expected)
    np.testing.assert_allclose(prior.gaussian_term.errors, [np.inf, 0.3, np.inf])


@pytest.mark.parametrize(
    ("prior", "cause"),
    [
        (stats.norm(0, -1), "scale = -1, which scipy rejects"),
        (stats.uniform(3, 0), "scipy rejects"),
        (stats.loguniform(0, 1), "scipy rejects"),
        (stats.truncnorm(2, 1), "scipy rejects"),
        (stats.norm([0, 1], 1), "an array"),
        (stats.poisson(3), "discrete"),
        (stats.norm, "no frozen"),
        ((3, 1), "min below max"),
        (np.nan, "NaN"),
    ],
)
def test_a_prior_that_is_no_density_is_named(line, prior, cause):
    with pytest.raises(hl.InputError, match=f"prior of 'b'.*{cause}"):
        line.experiment(priors={"a": None, "b": prior})


@pytest.mark.parametrize(
    "prior", [{"dist": "beta", "a": -1, "b": 1}, {"dist": "poisson", "mu": 3}, [3, 1], [1, 1]]
)
@pytest.mark.parametrize("study", [hl.sample, hl.cite])
def test_such_a_prior_is_named_in_a_cobaya_input(line, prior, study):
    with pytest.raises(hl.InputError, match="prior of 'b'"):
        study(line.info({"a": {"prior": [0, 4]}, "b": {"prior": prior}}))


@pytest.mark.long
@pytest.mark.parametrize("front_end", ["python", "cobaya"])
def test_a_von_mises_prior_counts_for_one_period(front_end):
    centre = 10
    options = {"data": [np.cos(centre), np.sin(centre)], "covariance": [1, 1], "correction": "none"}
    options |= {"x": [0, np.pi / 2], "model": lambda x, a: np.cos(a - x)}
    if front_end == "python":
        subject = hl.Experiment(priors={"a": stats.vonmises(1, centre)}, **options)
    else:
        prior = {"dist": "vonmises", "kappa": 1, "loc": centre}
        subject = {"likelihood": {"hartlap_like.HartlapLikelihood": options}}
        subject["params"] = {"a": {"prior": prior}}
    result = hl.sample(subject, ess=500, seed=1).as_dict()
    # The likelihood is exp(cos(a − centre) − 1), so the posterior is a von Mises with κ = 2.
    right = np.log(special.i0(2) / special.i0(1)) - 1
    assert result["log_evidence"] == pytest.approx(right, abs=4 * result["log_evidence_sd"])
    assert sum("[repeating-prior]" in warning for warning in result["warnings"]) == 1


def test_coverage_draws_its_truths_from_a_von_mises_prior_that_is_not_centred_on_zero():
    trials = 400
    priors = {"a": stats.vonmises(4, 10)}
    experiment = hl.Experiment(
        data=[10], covariance=[1], correction="none", model=lambda a: [a], priors=priors
    )
    result = hl.coverage(experiment, trials=trials, n_sims=100).as_dict()
    coverage = result["known_covariance"]["params"]["a"]
    assert coverage["coverage68"] == pytest.approx(0.683, abs=3.5 * np.sqrt(0.683 * 0.317 / trials))
