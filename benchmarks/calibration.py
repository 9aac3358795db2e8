"""The tables of docs/methods/effective-k.md: `python -m benchmarks.calibration [--only WORD]`.

Each analysis gets one draw of data and simulations, as a user's would. It is then checked and
repeated as it stands, calibrated, and repeated again.
"""

import argparse
import logging
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

import hartlap_like as hl
from hartlap_like.arrays import Array
from hartlap_like.model import toy

from .common import LIKE

WIDE = {"prior": [-50, 50]}


class Toy:
    """Chebyshev templates on the paper's correlated covariance. The truth is zero."""

    def __init__(self, p: int, d: int, rng: np.random.Generator) -> None:
        self.rng = rng
        self.x = np.linspace(-1, 1, p)
        self.sigma = toy.true_covariance("correlated", p)
        self.design = chebyshev.chebvander(self.x, d - 1)
        fisher = self.design.T @ np.linalg.solve(self.sigma, self.design)
        self.errors = np.sqrt(np.diag(np.linalg.inv(fisher)))
        self.names = [f"c{i}" for i in range(d)]

    def likelihood(self, n: int, extra: Array | None = None) -> dict[str, Any]:
        data, *simulations = self.rng.multivariate_normal(0 * self.x, self.sigma, n + 1)
        options = {"class": LIKE, "simulations": np.array(simulations), "correction": "matched"}
        options["model"] = {"templates": dict(zip(self.names, self.design.T, strict=True))}
        if extra is not None:
            data = data + self.rng.multivariate_normal(0 * self.x, extra)
            options["extra_covariance"] = extra
        return options | {"data": data}

    def info(self, *ns: int, widths: Any = (), shape: str = "norm", **options: Any) -> dict:
        """The last parameters get priors of these widths, in units of their errors."""
        params = dict.fromkeys(self.names, WIDE)
        for name, error, width in zip(self.names[::-1], self.errors[::-1], widths, strict=False):
            params[name] = {"prior": {"dist": shape, "loc": 0, "scale": width * error}}
        likelihoods = {f"like{i}": self.likelihood(n, **options) for i, n in enumerate(ns)}
        return {"likelihood": likelihoods, "params": params}


def with_other_data(t: Toy) -> dict:
    info = t.info(60)
    variances = t.errors[1:] ** 2 / 10
    other = {"mean": 0 * variances, "cov": np.diag(variances), "input_params": t.names[1:]}
    info["likelihood"]["gaussian"] = other
    return info


def compressed(t: Toy) -> dict:
    info = t.info(30, widths=[0.1] * 8)
    info["likelihood"]["like0"]["projection"] = np.linalg.solve(t.sigma, t.design)
    return info


def power_law(t: Toy, noise: float) -> dict:
    """c0 x^c1, and 8 marginalised templates with tight priors."""
    info = t.info(60)
    x = toy.bin_centres(48)
    like = info["likelihood"]["like0"]
    like |= {"x": x, "model": lambda x, c0, c1: c0 * x**c1, "covariance_scale": noise**2}
    like["data"] = 2 * x**1.5 + noise * like["data"]
    like["marginalise"] = {
        f"t{i}": {"template": t.design[:, i], "prior": [0, 0.1 * noise * t.errors[i]]}
        for i in range(2, 10)
    }
    return info | {"params": {"c0": {"prior": [0, 30]}, "c1": {"prior": [-2, 8]}}}


def patchy_templates(folder: Path) -> tuple[Array, Array, Array]:
    """k, the mocks' P0, P2 and P4 at k < 0.2, and 8 templates made from their mean."""
    files = (folder / "Spectra-Without-Windows/pk/data/patchy").glob("pk_patchy*_ngc_z3_fkp.txt")
    tables = np.array([np.loadtxt(file) for file in sorted(files)])
    tables = tables[:, tables[0, :, 0] < 0.2]
    k = tables[0, :, 0]
    mocks = tables[:, :, 1:].transpose(0, 2, 1)
    mean = mocks.mean(axis=0)
    only = np.eye(3)[:, :, None]
    shapes = [only[0] * mean, (1 - only[0]) * mean, np.gradient(mean, np.log(k), axis=1)]
    shapes += [*(only * k**2 * mean[0]), only[0] + 0 * k, only[1] * k**2]
    return np.tile(k, 3), mocks.reshape(len(mocks), -1), np.reshape(shapes, (8, -1))


def patchy(folder: Path) -> dict:
    """The last 6 templates have tight priors."""
    _, mocks, design = patchy_templates(folder)
    errors = np.diag(np.linalg.inv(design @ np.linalg.solve(np.cov(mocks.T), design.T))) ** 0.5
    names = [f"c{i}" for i in range(8)]
    params = {"c0": WIDE, "c1": WIDE} | {
        name: {"prior": {"dist": "norm", "loc": 0, "scale": 0.1 * error}}
        for name, error in zip(names[2:], errors[2:], strict=True)
    }
    like = {"class": LIKE, "data": "mean", "simulations": mocks, "correction": "matched"}
    like["model"] = {"templates": dict(zip(names, design, strict=True))}
    return {"likelihood": {"like0": like}, "params": params}


def analyses(seed: int) -> Iterator[tuple[str, dict, int | None]]:
    """A description, an input, and the simulations of a trial if they are fewer than its own."""

    def t(p: int, d: int) -> Toy:
        return Toy(p, d, np.random.default_rng([seed, p, d]))

    tight = [0.1] * 8
    yield "60, 48, 10: flat priors", t(48, 10).info(60), None
    yield "60, 48, 10: 8 tight priors", t(48, 10).info(60, widths=tight), None
    yield (
        "60, 48, 10: 9 priors, weak to tight",
        t(48, 10).info(60, widths=np.geomspace(0.1, 10, 9)),
        None,
    )
    yield "150, 114, 10: 8 tight priors", t(114, 10).info(150, widths=tight), None
    yield "30, 10, 10: the same, compressed", compressed(t(48, 10)), None
    yield "60, 48, 3: four such likelihoods", t(48, 3).info(60, 60, 60, 60), None
    yield "60, 48, 6: other data, 10 times as informative on 5", with_other_data(t(48, 6)), None
    for size in (0.01, 0.1, 1, 10):
        yield f"60, 48, 2: E = {size:g} I", t(48, 2).info(60, extra=size * np.eye(48)), None
    smooth = 0.1 * np.cos(np.outer([2, 3, 5], np.linspace(0, np.pi, 48)))
    yield "60, 48, 2: E smooth, of rank 3", t(48, 2).info(60, extra=smooth.T @ smooth), None
    folder = os.environ.get("HARTLAP_LIKE_DATA")
    if folder:
        yield "150, 114, 8: Patchy mocks, 6 tight priors", patchy(Path(folder)), 150
    yield "55, 80 and 400, 48, 6: unequal n", t(48, 6).info(55, 80, 400), None
    for shape in ("uniform", "expon", "cauchy"):
        info = t(48, 10).info(60, widths=tight, shape=shape)
        yield f"60, 48, 10: 8 tight priors, {shape}", info, None
    for noise in (1, 4):
        yield (
            f"60, 48, 10: power law, 8 tight priors, noise times {noise}",
            power_law(t(48, 10), noise),
            None,
        )
    for n in (53, 50):
        yield f"{n}, 48, 10: 8 tight priors", t(48, 10).info(n, widths=tight), None
    yield (
        "53, 48, 10: 9 priors, weak to tight",
        t(48, 10).info(53, widths=np.geomspace(0.1, 10, 9)),
        None,
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.calibration")
    parser.add_argument("--only", default="", help="rows whose description has these words")
    for flag, default in (("--trials", 5000), ("--seed", 1), ("--jobs", 2)):
        parser.add_argument(flag, type=int, default=default)
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    print("| n, p, parameters | Predicted | Counted | Calibrated | Known covariance | k |")
    print("|---" * 6 + "|")
    for text, info, n_sims in analyses(args.seed):
        if args.only not in text:
            continue
        options = {"trials": args.trials, "jobs": args.jobs, "seed": args.seed, "n_sims": n_sims}
        first_only = {"like0": info["likelihood"]["like0"] | {"n_sims": n_sims}}
        first_only = info | {"likelihood": info["likelihood"] | first_only}
        predicted = hl.check(first_only, likelihood="like0").as_dict()[
            "predicted_coverage68_by_param"
        ]
        results = [hl.coverage(info, corrections="matched", **options).as_dict()]
        calibrated = hl.calibrate(first_only).as_dict()["likelihoods"]
        for name, entry in calibrated.items():
            info["likelihood"][name]["n_params"] = entry["n_params"]
        results.append(hl.coverage(info, corrections="matched", **options).as_dict())
        rows = [r["corrections"]["matched"] for r in results] + [results[1]["known_covariance"]]
        cells = [
            "{:.1f}, {:.1f}".format(*(100 * row["params"]["c0"][f"coverage{c}"] for c in (68, 95)))
            for row in rows
        ]
        ks = ", ".join(f"{entry['n_params']:.1f}" for entry in calibrated.values())
        print(f"| {text} | {100 * predicted['c0']:.1f} | {' | '.join(cells)} | {ks} |", flush=True)


if __name__ == "__main__":
    main()
