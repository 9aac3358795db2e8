import numpy as np
import pytest
from scipy import special, stats

from hartlap_like import Covariance, InputError, LogLikelihood


@pytest.mark.parametrize("correction", ["hartlap", "sellentin_heavens", "matched"])
@pytest.mark.parametrize(
    "priors",
    [
        (None, None),
        (None, (0.5, 0.3)),
        ((-1.0, 2.0), (0.5, 0.3)),
        ((0.0, 1e-3), (0.0, 50.0)),
        (None, (9.0, 1.2)),  # in conflict with the data
    ],
)
@pytest.mark.parametrize("n", [14, 400])
def test_marginalising_agrees_with_quadrature(correction, priors, n, rng):
    covariance = Covariance.from_simulations(rng.normal(size=(n, 8)))
    data, model = rng.normal(size=(2, 8))
    templates = rng.normal(size=(2, 8))
    options = {"correction": correction, "n_params": 3}
    nuisances = {
        name: {"template": template, "prior": prior}
        for name, template, prior in zip("uv", templates, priors, strict=True)
    }

    t = np.linspace(-7, 7, 701)
    scales = [min(prior[1], 1.0) if prior else 1.0 for prior in priors]
    axes = [scale * np.sinh(t) for scale in scales]
    log_weights = [
        np.log(scale * np.cosh(t) * (t[1] - t[0])) + (stats.norm(*prior).logpdf(a) if prior else 0)
        for a, scale, prior in zip(axes, scales, priors, strict=True)
    ]
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
    plain = LogLikelihood(data, covariance, **options)(model + grid @ templates)
    expected = special.logsumexp(plain + np.add.outer(*log_weights).ravel())

    log_like = LogLikelihood(data, covariance, marginalise=nuisances, **options)
    assert log_like(model) == pytest.approx(expected, abs=1e-7)
    assert log_like([model, 30 * model])[0] == pytest.approx(expected, abs=1e-7)


def test_raw_chi2_is_the_minimum_over_flat_amplitudes(rng):
    data, template = rng.normal(size=(2, 8))
    covariance = Covariance.from_matrix(np.eye(8), n_sims=30)
    log_like = LogLikelihood(data, covariance, marginalise={"u": {}})
    expected = np.linalg.lstsq(template[:, None], data)[1][0]
    assert log_like.evaluate(np.zeros(8), {"u": template})[1] == pytest.approx(expected)
    with pytest.raises(InputError, match="u has only one"):
        log_like(np.zeros(8))


def test_redundant_templates_need_a_prior():
    covariance = Covariance.from_matrix(np.eye(5), n_sims=30)
    ones = np.ones(5)

    def build(**second):
        nuisances = {"u": {"template": ones}, "v": {"template": 2 * ones, **second}}
        return LogLikelihood(np.arange(5), covariance, marginalise=nuisances)

    with pytest.raises(InputError, match=r"template of v is zero .* or a combination"):
        build()
    alone = LogLikelihood(np.arange(5), covariance, marginalise={"u": {"template": ones}})
    assert build(prior=(0, 1))(ones) == pytest.approx(alone(ones))
