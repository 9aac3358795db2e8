"""These fail when Cobaya changes the private attributes that the package uses."""

import re
from functools import partial

import numpy as np
from cobaya.collection import SampleCollection

from hartlap_like.cobaya.dependence import sampled_parameters_of
from hartlap_like.cobaya.internals import make_collection
from hartlap_like.cobaya.posterior import ModelEvaluator, build_posterior
from hartlap_like.model.rows import evaluate, evaluate_batch

from helpers import LIKE, TOP


def test_rows_and_collection_equal_cobayas_own(line, rng):
    normal = {"prior": {"dist": "norm", "loc": 1, "scale": 2}}
    model = line.model({"a": {"prior": {"min": 0, "max": 5}}, "b": normal, "raw_chi2": None})
    points = rng.uniform(1, 3, (5, 2))
    posterior = build_posterior(ModelEvaluator(model))
    expected = SampleCollection(model, name="1")
    for point in points:
        expected.add(point, logpost=model.logposterior(point))
    for path in (partial(evaluate, posterior), partial(evaluate_batch, posterior)):
        collection = make_collection(model, path(points).rows, "1")
        assert list(collection.data.columns) == list(expected.data.columns)
        np.testing.assert_allclose(collection.to_numpy(), expected.to_numpy(), rtol=1e-12)


def test_a_collection_of_our_rows_takes_further_points(line, rng):
    model = line.model()
    points = rng.uniform(1, 3, (5, 2))
    posterior = build_posterior(ModelEvaluator(model))
    collection = make_collection(model, evaluate(posterior, points).rows, "1")
    collection.add(points[0], logpost=model.logposterior(points[0]))
    assert len(collection.data) == 6


def test_a_likelihood_depends_only_on_its_sampled_parameters(line):
    model = line.model({"a": {"prior": {"min": 0, "max": 5}}, "b": 1})
    assert sampled_parameters_of(model.likelihood[LIKE], model) == ["a"]
    assert all(isinstance(names, set) for names in model._params_of_dependencies)


def test_no_other_module_reaches_into_cobaya():
    private = re.compile(r"\b(model|provider|prior|parameterization|output|collection|mpi)\._[a-z]")
    users = [p.name for p in (TOP / "hartlap_like").rglob("*.py") if private.search(p.read_text())]
    assert users == ["internals.py"]
