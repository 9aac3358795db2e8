import numpy as np
import pytest
from scipy import stats

from hartlap_like.model.prior import Prior

DISTRIBUTIONS = {
    "flat": stats.uniform(-1, 4),
    "gaussian": stats.norm(2, 0.3),
    "truncated": stats.truncnorm(0.5, 3, loc=-1, scale=2),
    "logarithmic": stats.loguniform(1e-3, 10),
    "heavy": stats.cauchy(scale=2),
}


@pytest.mark.parametrize("names", [*([name] for name in DISTRIBUTIONS), list(DISTRIBUTIONS)])
def test_the_density_is_scipys(names, rng):
    chosen = [DISTRIBUTIONS[name] for name in names]
    columns = [each.rvs(20, random_state=rng) for each in chosen]
    expected = sum(each.logpdf(column) for each, column in zip(chosen, columns, strict=True))
    found = Prior.of(DISTRIBUTIONS).restricted(names).log_density(np.transpose(columns))
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-12)


def test_what_each_prior_knows():
    prior = Prior.of(DISTRIBUTIONS | {"free": None}).restricted(["flat", "gaussian", "free"])
    expected = [DISTRIBUTIONS["flat"].std(), 0.3, np.inf]
    np.testing.assert_allclose(prior.information().errors, expected)
    np.testing.assert_allclose(prior.gaussian_term.errors, [np.inf, 0.3, np.inf])
