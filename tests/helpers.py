"""What several test files share."""

import io
import json
import os
import sys
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import cobaya
import numpy as np
import pytest
from cobaya.yaml import yaml_dump
from getdist import loadMCSamples

from hartlap_like import Experiment
from hartlap_like.cli import main

TOP = Path(__file__).parents[1]
LIKE = "hartlap_like.HartlapLikelihood"
EMCEE = "hartlap_like.Emcee"
BIN = Path(sys.executable).parent


def long(*case):
    """A case of a parametrized test that only `pytest -m long` runs."""
    return pytest.param(*case, marks=pytest.mark.long)


class LineFit:
    """Data, a Cobaya input for them, and the answers by plain linear algebra."""

    def __init__(self, rng, p=12, n=40):
        self.p = p
        self.n = n
        self.x = np.linspace(0.5, 3, p)
        self.sigma = 0.09 / (1 + 0.3 * np.abs(np.subtract.outer(range(p), range(p))))
        vectors = rng.multivariate_normal(2 * self.x + 1, self.sigma, n + 1)
        self.data = vectors[0]
        self.simulations = vectors[1:]
        self.s = np.cov(self.simulations.T)
        self.hartlap = (n - p - 2) / (n - 1)

    def info(self, params=None, **options):
        given = {"x": self.x, "data": self.data, "simulations": self.simulations, "model": "line"}
        wide = {"prior": {"min": -20, "max": 20}}
        return {"likelihood": {LIKE: given | options}, "params": params or {"a": wide, "b": wide}}

    def write(self, name="run.yaml", params=None, extra=None, **options):
        return write_config(self.info(params, **options) | (extra or {}), name)

    def model(self, params=None, **options):
        return cobaya.get_model(self.info(params, **options))

    def experiment(self, **options):
        given = self.info()["likelihood"][LIKE] | {"priors": {"a": (-20, 20), "b": (-20, 20)}}
        return Experiment(**given | options)

    def chi2(self, a=2.0, b=1.0, keep=slice(None), s=None):
        residual = (self.data - a * self.x - b)[keep]
        return residual @ np.linalg.solve((self.s if s is None else s)[keep][:, keep], residual)

    def solution(self, s=None):
        """The best fit, and its covariance without any correction."""
        design = np.column_stack([self.x, np.ones(self.p)])
        weighted = np.linalg.solve(self.s if s is None else s, design).T
        covariance = np.linalg.inv(weighted @ design)
        return covariance @ weighted @ self.data, covariance


def write_config(info, name="run.yaml"):
    Path(name).write_text(yaml_dump(info, sort_keys=False))
    return name


def load_chain(root):
    return loadMCSamples(os.path.abspath(root), no_cache=True)


def chain_bytes(root):
    return [Path(f"{root}.{number}.txt").read_bytes() for number in range(1, 5)]


def assert_moments(points, mean, sd, ess, kurtosis=3):
    """Means and widths agree within four Monte Carlo errors."""
    points = np.asarray(points)
    np.testing.assert_array_less(np.abs(points.mean(axis=0) - mean) / sd, 4 / np.sqrt(ess))
    tolerance = 4 * np.sqrt((np.asarray(kurtosis) - 1) / (4 * ess))
    np.testing.assert_array_less(np.abs(points.std(axis=0) / sd - 1), tolerance)


def command(*words, status=0):
    """Run hartlap-like. Returns its standard output, or its standard error if it must fail."""
    out = io.StringIO()
    err = io.StringIO()
    with redirect_stdout(out), redirect_stderr(err):
        assert main([str(word) for word in words]) == status, err.getvalue()
    assert not (status and out.getvalue())
    return " ".join(err.getvalue().split()) if status else out.getvalue()


def report(*words):
    return json.loads(command(*words, "--json"))


def said(*words):
    """The printed text, with its line breaks undone."""
    return " ".join(command(*words).split())
