import numpy as np
import pytest
from getdist import MCSamples
from scipy import stats

from hartlap_like.plots.forecast import forecast_figure
from hartlap_like.plots.p_values import NullTestPanel, null_test_figure
from hartlap_like.plots.triangle import triangle_figure
from hartlap_like.stats.p_values import PValue


def test_a_forecasts_ellipses_hold_68_and_95_per_cent():
    mean = np.array([2.1e-9, 70])
    covariance = np.array([[9e-22, -4.8e-11], [-4.8e-11, 4]])
    figure = forecast_figure(dict(zip("ab", mean, strict=True)), {}, {"debiased": covariance}, {})
    offsets = figure.axes[1].lines[0].get_xydata() - mean
    chi2 = np.einsum("ni,ij,nj->n", offsets, np.linalg.inv(covariance), offsets)
    levels = stats.chi2.cdf(chi2[np.isfinite(chi2)], 2)
    assert set(levels.round(4)) == {0.6827, 0.95}


@pytest.mark.parametrize(("mean", "error"), [(2.1e-9, 3e-11), (2450000.5, 1e-3), (0, 1e5)])
def test_a_forecasts_ticks_are_written_in_full(mean, error):
    figure = forecast_figure({"a": mean}, {}, {"debiased": np.array([[error**2]])}, {})
    labels = figure.axes[0].get_xticklabels()
    values = [float(label.get_text().replace("−", "-")) for label in labels]
    assert len(values) > 1
    np.testing.assert_allclose(values, figure.axes[0].get_xticks(), 0, 1e-3 * error)


@pytest.mark.long
def test_a_forecasts_figure_says_which_parameters_it_leaves_out():
    fiducial = {f"p{index}": 0 for index in range(30)}
    figure = forecast_figure(fiducial, {}, {"debiased": np.eye(30)}, {})
    assert figure.legends[0].get_title().get_text() == "The first 8 of 30 parameters"


def test_many_null_tests_all_show_and_the_worst_get_panels(rng):
    deviates = rng.normal(size=200)
    p_values = [
        PValue.from_tail(stats.chi2, stats.chi2.isf(stats.norm.sf(z), 9), 9) for z in deviates
    ]
    panels = {str(index): NullTestPanel(p, np.array([p.value])) for index, p in enumerate(p_values)}
    overview, *worst = null_test_figure(panels).axes
    np.testing.assert_allclose(overview.collections[0].get_offsets()[:, 1], deviates)
    shown = [int(axes.get_title().partition(":")[0]) for axes in worst]
    assert shown == np.argsort(-deviates)[:8].tolist()


@pytest.mark.long
def test_a_large_triangle_leaves_the_chains_resolution_alone(rng):
    names = list("abcdefghi")
    chain = MCSamples(samples=rng.normal(size=(500, 9)), names=names)
    assert len(triangle_figure({"": chain}, names, None).axes) == 45
    assert chain.fine_bins_2D == 256
