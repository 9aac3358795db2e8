"""A suite of simulations of a known model."""

import numpy as np
from scipy import stats

from hartlap_like import Experiment

from helpers import LIKE


class Suite:
    """A Latin hypercube in a and b, from −1 to 1, of a slightly curved model."""

    def __init__(self, rng, n=60, p=20, noise=1):
        self.rng = rng
        self.noise = noise
        self.x = np.linspace(0.5, 3, p)
        self.sigma = 0.005 * p * 0.3 ** np.abs(np.subtract.outer(range(p), range(p)))
        self.nodes = 2 * stats.qmc.LatinHypercube(2, seed=rng).random(n) - 1
        self.vectors = self.model(self.nodes) + np.sqrt(noise) * self.draw(n)
        self.data = self.model(np.array([[0.2, -0.1]]))[0] + self.draw(1)[0]
        slopes = np.array([self.x, np.cos(2 * self.x)])
        self.errors = (
            np.linalg.inv(slopes @ np.linalg.solve(self.sigma, slopes.T)).diagonal() ** 0.5
        )

    def model(self, points):
        a, b = points.T[..., None]
        return (a + 0.2 * a * b) * self.x + (b + 0.1 * a**2) * np.cos(2 * self.x)

    def draw(self, count):
        return self.rng.normal(size=(count, len(self.x))) @ np.linalg.cholesky(self.sigma).T

    def options(self, fields=None, **options):
        params = dict(zip("ab", self.nodes.T, strict=True))
        emulator = {"params": params, "vectors": self.vectors, "noise": self.noise} | (fields or {})
        return {"data": self.data, "x": self.x, "model": {"emulator": emulator}} | options

    def experiment(self, fields=None, **options):
        priors = {"priors": dict.fromkeys("ab", (-1, 1))}
        return Experiment(**priors | self.options(fields, **options))

    def info(self, fields=None, **options):
        params = {name: {"prior": [-1, 1]} for name in "ab"}
        return {"likelihood": {LIKE: self.options(fields, **options)}, "params": params}

    def write_table(self, label="LH_{}".format, order=None):
        """Write the nodes as published: with labels, a seed, and a column that never varies."""
        rows = range(len(self.nodes)) if order is None else order
        lines = [
            f"{label(i)} {self.nodes[i, 1]:.17g} 0.05 {self.nodes[i, 0]:.17g} {i + 7}" for i in rows
        ]
        header = f"#{'Name' if label(0) else ''} b Omega_b a seed"
        np.savetxt("table.txt", lines, "%s", header=header, comments="")
        return "table.txt"

    def write_files(self, name="pk_{}.txt".format, rows=None):
        for row in range(len(self.nodes)) if rows is None else rows:
            np.savetxt(name(row), np.column_stack([self.x, self.vectors[row]]))
        return {"file": "pk_*.txt", "columns": 1}
