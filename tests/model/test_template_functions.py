"""Templates that are functions, against the same templates given as numbers."""

from pathlib import Path

import cobaya
import numpy as np
import pytest

import hartlap_like as hl

from helpers import LIKE, load_chain

WIDE = {"prior": [-20, 20]}
PRIORS = {
    "flat": [None, None],
    "gaussian": [[0.1, 0.3], [0, 2]],
    "mixed": [[0.1, 0.3], None],
    "very wide": [[0, 1e7], [0, 1e-7]],
}


def marginalised(first, second, priors):
    pairs = zip("cd", (first, second), priors, strict=True)
    return {name: {"template": template, "prior": prior} for name, template, prior in pairs}


@pytest.mark.parametrize("correction", ["hartlap", "matched"])
@pytest.mark.parametrize("priors", PRIORS)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"bin_range": [1, 11], "projection": np.eye(10, 7) + 0.1},
        {"extra_covariance": [0.01] * 12},
    ],
    ids=["plain", "cut and projected", "extra"],
)
def test_ln_l_is_that_of_the_template_at_that_point(line, correction, priors, options):
    options = options | {"correction": correction, "normalised": correction == "hartlap"}
    functions = marginalised(lambda x, a: a * x**2, lambda x, b: np.cos(b * x), PRIORS[priors])
    numbers = marginalised(1.8 * line.x**2, np.cos(1.3 * line.x), PRIORS[priors])
    ours, theirs = (
        line.experiment(marginalise=nuisances, **options) for nuisances in (functions, numbers)
    )
    assert ours.log_like(a=1.8, b=1.3) == pytest.approx(theirs.log_like(a=1.8, b=1.3), rel=1e-8)
    chi2 = [nuisances.evaluate({"a": 1.8, "b": 1.3})[1] for nuisances in (ours, theirs)]
    assert chi2[0] == pytest.approx(chi2[1], rel=1e-8)


def test_nearly_dependent_templates_keep_their_digits(line):
    close = line.x**2 + 1e-7 * line.x**3
    functions = marginalised(lambda a: a * line.x**2, lambda a: close, PRIORS["flat"])
    apart = marginalised(2 * line.x**2, 1e-7 * line.x**3, PRIORS["flat"])
    ours, theirs = (line.experiment(marginalise=nuisances) for nuisances in (functions, apart))
    assert ours.log_like(a=2, b=1) == pytest.approx(theirs.log_like(a=2, b=1), abs=1e-5)


def test_a_named_function_may_have_a_parameter_of_its_own_in_both_front_ends(line):
    Path("counter.py").write_text("def term(x, a, index):\n    return a * x**index\n")
    named = {"c": {"template": "counter:term", "prior": [0, 1]}}
    numbers = {"c": {"template": 2 * line.x**3, "prior": [0, 1]}}
    expected = line.experiment(marginalise=numbers).log_like(a=2, b=1)
    experiment = line.experiment(marginalise=named, priors=None)
    assert experiment.log_like(a=2, b=1, index=3) == pytest.approx(expected)
    model = line.model(dict.fromkeys(["a", "b", "index"], WIDE), marginalise=named)
    assert model.loglike([2, 1, 3])[0] == pytest.approx(expected)


def test_a_subclass_takes_functions_beside_its_own_templates(line):
    class Survey(hl.HartlapLikelihood):
        def get_requirements(self):
            return ["a", "b"]

        def predict(self, a, b):
            return a * self.x + b

        def nuisance_templates(self, a, b):
            return {"c": a * self.x**2}

    given = marginalised(None, lambda x, b, scale: np.cos(scale * b * x), PRIORS["mixed"])
    info = line.info(dict.fromkeys(["a", "b", "scale"], WIDE), model=None, marginalise=given)
    info["likelihood"] = {"survey": info["likelihood"][LIKE] | {"external": Survey}}
    numbers = marginalised(2 * line.x**2, np.cos(3 * line.x), PRIORS["mixed"])
    expected = line.experiment(marginalise=numbers).log_like(a=2, b=1)
    assert cobaya.get_model(info).loglike([2, 1, 3])[0] == pytest.approx(expected)


def test_a_function_goes_through_the_window(line, rng):
    window = rng.uniform(size=(12, 20)) / 10
    model_x = np.linspace(0.5, 3, 20)
    options = {"window": window, "model_x": model_x}
    ours = line.experiment(marginalise={"c": {"template": lambda x, a: a * x**2}}, **options)
    theirs = line.experiment(marginalise={"c": {"template": 2 * model_x**2}}, **options)
    assert ours.log_like(a=2, b=1) == pytest.approx(theirs.log_like(a=2, b=1))


def test_a_chain_from_python_can_be_reweighted(line):
    marginalise = {"c": {"template": lambda x, a: a * x**2}}
    experiment = line.experiment(marginalise=marginalise, correction="matched")
    chain = hl.sample(experiment, ess=400, seed=1, output="run").samples
    hl.reweight("run", correction="hartlap", output=".")
    new = load_chain("run.post.hartlap")
    expected = line.experiment(marginalise=marginalise).log_like(a=new["a"][:5], b=new["b"][:5])
    np.testing.assert_allclose(new["chi2"][:5], -2 * expected, atol=1e-4)
    assert chain.numrows == new.numrows


@pytest.mark.parametrize(
    ("template", "message"),
    [
        (lambda x, a: x[:3], "template 'c' gave an array of shape"),
        (lambda x, a: np.nan * x, "At a = 2, b = 1: template 'c' is not finite"),
        (lambda x, a: 1j * x, "template 'c' gave an array"),
        (lambda x, c: c * x, "it takes c, which is marginalised"),
        (lambda x, typo: x, "priors lacks typo"),
        ("no_such:function", "there is no module 'no_such'"),
    ],
)
def test_a_faulty_function_is_named(line, template, message):
    with pytest.raises(hl.InputError, match=message):
        line.experiment(marginalise={"c": {"template": template}}).log_like(a=2, b=1)
