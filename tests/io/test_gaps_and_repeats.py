"""Tables that lack different rows, suites that repeat a node, and more names of error bars."""

import numpy as np
import pandas as pd
import pytest

import hartlap_like as hl

from suites import Suite

MODEL = {"templates": {"a": np.ones(4)}}
EXACT = {"data": np.zeros(4), "model": MODEL, "correction": "none"}


def codes(experiment):
    return [finding.code for finding in experiment.findings()]


@pytest.mark.parametrize("lacking", [(5, 39), (0, 20)])
def test_seeds_identify_rows_although_one_table_only_counts(rng, lacking):
    parts = {}
    for name, seed in zip(("pk", "bk"), lacking, strict=True):
        table = pd.DataFrame(rng.normal(size=(40, 2)), columns=["u", "v"]).rename_axis("seed")
        table.drop(seed).to_csv(f"{name}.csv")
        parts[name] = {"file": f"{name}.csv", "columns": ["u", "v"]}
    with pytest.raises(hl.InputError, match="has no row for"):
        hl.Experiment(data=np.zeros(4), simulations={"join": parts}, model=MODEL)


def emulator(suite, nodes, vectors):
    model = {"emulator": {"params": nodes, "vectors": vectors}}
    return hl.Experiment(data=suite.data, model=model, priors={"a": (-1, 1), "b": (-1, 1)})


def test_an_index_with_gaps_beside_a_default_one_draws_a_warning(rng):
    suite = Suite(rng)
    nodes = pd.DataFrame(suite.nodes, columns=["a", "b"]).drop(55)
    assert "paired-by-order" in codes(emulator(suite, nodes, pd.DataFrame(suite.vectors).drop(59)))


def test_nodes_that_nearly_repeat_their_parameters_draw_a_warning(rng):
    suite = Suite(rng, n=25)
    points = suite.nodes.repeat(3, axis=0) + 1e-6 * rng.normal(size=(75, 2))
    nodes = dict(zip("ab", points.T, strict=True))
    vectors = suite.vectors.repeat(3, axis=0) + 0.2 * suite.draw(75)
    assert "repeated-nodes" in codes(emulator(suite, nodes, vectors))


@pytest.mark.parametrize("name", ["dP0", "+dP0", "stat", "+/-"])
def test_an_error_bar_is_not_taken_for_a_variance(name):
    np.savetxt("table.txt", np.c_[np.arange(4), np.ones(4), np.full(4, 0.1)], header=f"k P0 {name}")
    with pytest.raises(hl.InputError, match="named like standard deviations"):
        hl.Experiment(covariance={"file": "table.txt", "columns": 2}, **EXACT)


def test_a_placeholder_in_a_cut_bin_stops_no_standard_deviations():
    covariance = {"sd": [-99, 0.5, 0.5, 0.5]}
    experiment = hl.Experiment(covariance=covariance, bin_range=[1, 4], **EXACT)
    assert experiment.log_like(a=1) == pytest.approx(-6)
    with pytest.raises(hl.InputError, match="negative variance"):
        hl.Experiment(covariance=covariance, **EXACT).log_like(a=1)
