"""Posteriors of the kinds that real analyses have, behind a theory that counts as slow."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from cobaya.likelihood import Likelihood
from cobaya.theory import Theory
from scipy import stats

from hartlap_like.arrays import Array

from .common import LIKE, work_for

T = np.linspace(0, 1, 24)


@dataclass
class Target:
    """`theory` takes the slow parameters, and `observe` its result and the fast ones.

    A parameter is (min, max, truth), or (mean, sd) for a Gaussian prior. All act on columns.
    """

    theory: Callable[..., Array]
    slow: dict[str, tuple]
    noise: float
    observe: Callable[..., Array] = lambda result: result
    fast: dict[str, tuple] = field(default_factory=dict)
    periodic: str | None = None
    mirrored: bool = False  # its first parameter has a second mode at minus itself, and no `ref`
    cut: tuple[str, ...] = ()  # slow parameters whose sum must be negative
    seconds: float = 0  # that each slow call takes

    def __post_init__(self) -> None:
        self.params = self.slow | self.fast
        self.truth = np.array([p[0] if len(p) == 2 else p[2] for p in self.params.values()], float)
        self.priors = [
            stats.norm(*p) if len(p) == 2 else stats.uniform(p[0], p[1] - p[0])
            for p in self.params.values()
        ]
        if self.periodic:  # one turn, with its ends away from the peak
            self.priors[0] = stats.uniform(self.truth[0] - np.pi, 2 * np.pi)
        self.calls: list[tuple] = []
        self.draw(0)

    def draw(self, seed: int) -> "Target":
        """New data."""
        clean = self.predict(self.truth[None])[0]
        self.data = clean + self.noise * np.random.default_rng([seed, 14]).normal(size=len(clean))
        return self

    def predict(self, points: Array) -> Array:
        columns = points.T[..., None]
        return self.observe(self.theory(*columns[: len(self.slow)]), *columns[len(self.slow) :])

    def log_like(self, points: Array) -> Array:
        return -np.sum((self.predict(points) - self.data) ** 2, axis=1) / (2 * self.noise**2)

    def log_prior(self, points: Array) -> Array:
        return sum(
            prior.logpdf(fast_values)
            for prior, fast_values in zip(self.priors, points.T, strict=True)
        )

    def beyond_the_cut(self, points: Array) -> Array:
        """How far, or zero."""
        return (points @ np.isin(list(self.params), self.cut)).clip(min=0)

    def log_posterior(self, points: Array) -> Array:
        total = np.where(self.beyond_the_cut(points), -np.inf, self.log_prior(points))
        inside = np.isfinite(total)
        total[inside] += self.log_like(points[inside])
        return total

    def wrapped(self, points: Array) -> Array:
        """Return the points with an angle in the range that Cobaya is given."""
        return np.c_[points[:, 0] % (2 * np.pi), points[:, 1:]] if self.periodic else points

    def info(self, *, black_box: bool = False) -> dict[str, Any]:
        """Return the Cobaya input. Each `ref` is a guess, off by a tenth of the prior's width."""
        target = self
        params = {}
        for name, prior in self.params.items():
            if len(prior) == 2:
                params[name] = {"prior": {"dist": "norm", "loc": prior[0], "scale": prior[1]}}
                continue
            width = (prior[1] - prior[0]) / 10
            params[name] = {"prior": list(prior[:2]), "periodic": name == self.periodic}
            params[name] |= (
                {} if self.mirrored else {"ref": prior[2] + width, "proposal": width / 5}
            )

        class Slow(Theory):
            params = dict.fromkeys(target.slow)
            speed = 1

            def calculate(self, state: dict, want_derived: bool = True, **values: float) -> None:
                point = tuple(values[name] for name in target.slow)
                target.calls.append(point)
                work_for(target.seconds)
                state["result"] = target.theory(*np.reshape(point, (-1, 1, 1)))

            def get_can_provide(self) -> list[str]:
                return ["result"]

        class Fast(Theory):
            params = dict.fromkeys(target.fast)
            speed = 1e4
            requires = ("result",)

            def calculate(self, state: dict, want_derived: bool = True, **values: float) -> None:
                fast_values = np.reshape([values[name] for name in target.fast], (-1, 1, 1))
                state["bins"] = target.observe(self.provider.get_result("result"), *fast_values)[0]

            def get_can_provide(self) -> list[str]:
                return ["bins"]

        class Box(Likelihood):
            requires = ("bins",)

            def logp(self, **_: Any) -> float:
                misfit = (self.provider.get_result("bins") - target.data) / target.noise
                return -misfit @ misfit / 2

        ours = {"data": self.data, "covariance": np.full(len(self.data), self.noise**2)}
        ours |= {"correction": "none", "model": {"theory": "bins"}}
        like = {"box": Box} if black_box else {LIKE: ours}
        info = {"theory": {"slow": Slow, "fast": Fast}, "likelihood": like, "params": params}
        cut = f"lambda {', '.join(self.cut)}: 0 if {' + '.join(self.cut)} <= 0 else -np.inf"
        return info | ({"prior": {"cut": cut}} if self.cut else {})


def _line_profile(
    height: Array, centre: Array, width: Array, level: Array, tilt: Array, curve: Array
) -> Array:
    return height / (1 + ((T - centre) / width) ** 2) + level * (1 + T) ** (tilt + curve * T)


def _with_channels(profile: Array, *own: Array) -> Array:
    gains, backgrounds, slopes, ripples = (own[i::4] for i in range(4))
    parts = zip(gains, backgrounds, slopes, ripples, strict=True)
    return np.hstack([g * profile + b * (1 + T) ** s + r * np.cos(9 * T) for g, b, s, r in parts])


def _tracer(
    result: Array, linear: Array, square: Array, tidal: Array, drag: Array, shot: Array
) -> Array:
    power = result[:, :-1]
    rate = result[:, -1:]
    loops = power * T * (linear * square + square**2 * T / 4 + linear * tidal * np.sqrt(T))
    first = (linear + rate / 2) ** 2 * power + loops + shot
    return np.hstack([first, (linear * rate + drag * T**2) * power + loops / 5])


def targets() -> dict[str, Target]:
    profile = {"height": (0, 5, 2), "centre": (0.2, 0.8, 0.45), "width": (0.02, 0.3, 0.1)}
    profile |= {"level": (0, 3, 1), "tilt": (-3, 3, 0.5), "curve": (-3, 3, 0)}
    channel = {"gain": (1, 0.01), "back": (0.2, 0.05), "slope": (1, 0.3), "ripple": (-1, 1, 0)}
    channels = {f"{name}{i}": prior for i in range(4) for name, prior in channel.items()}
    bias = {
        "linear": (0.3, 4, 1.5),
        "square": (0, 1),
        "tidal": (0, 1),
        "drag": (0, 2),
        "shot": (0, 1),
    }
    return {
        "nearly Gaussian": Target(_line_profile, profile, 0.03),
        "a thin banana": Target(
            lambda a, m, n, u: a**2 * m ** (0.9 + 0.25 * T) * (1 + T) ** n * (1 + u * T**2),
            {"a": (0.3, 2, 1), "m": (0.2, 2.5, 1), "n": (-0.2, 0.2, 0), "u": (-0.05, 0.05, 0)},
            0.1,
        ),
        "products of biases": Target(
            lambda a, n, f: np.hstack([a * (0.3 + T) ** n * (1 + 0.2 * np.sin(15 * f * T)), f]),
            {"a": (0.3, 2, 1), "n": (-2, 0, -1), "f": (0.4, 1.1, 0.75)},
            0.25,
            _tracer,
            bias,
        ),
        "many nuisances": Target(_line_profile, profile, 0.05, _with_channels, channels),
        "two modes": Target(
            lambda s, u, v: (
                np.cosh(s * (1 + T)) + u * T + v * np.sin(7 * T) + 0.01 * s * np.cos(20 * T)
            ),
            {"s": (-1.5, 1.5, 0.7), "u": (-2, 2, 0), "v": (-2, 2, 0.3)},
            0.06,
            mirrored=True,
        ),
        "a phase": Target(
            lambda angle, size, base: size * np.sin(12 * T + angle) + base * T,
            {"angle": (0, 2 * np.pi, 0.05), "size": (0, 3, 1), "base": (-3, 3, 0)},
            0.6,
            periodic="angle",
        ),
        "a cliff at a cut": Target(
            lambda size, rate, drift, base: (
                size * np.exp((rate + drift * T) * T) / (1 + np.exp(12 * (rate + drift)) / 2) + base
            ),
            {"size": (0, 4, 1), "rate": (-4, 1, -1.2), "drift": (-3, 3, 0.5), "base": (0, 0.03)},
            0.15,
            cut=("rate", "drift"),
        ),
        "two decays": Target(
            lambda a, u, b, v, c: a * np.exp(-u * T) + b * np.exp(-v * T) + c,
            {
                "a": (0.1, 3, 1),
                "u": (0.3, 4, 2),
                "b": (0.1, 3, 1),
                "v": (4, 20, 7),
                "c": (-1, 1, 0),
            },
            0.003,
        ),
    }


def curved_targets() -> dict[str, Target]:
    """Return regressions whose posteriors are far from Gaussian, which test the learning."""
    u = 0.06 + 4 * T**3
    return {
        "a rational function": Target(
            lambda a, b, c, d: a * (u**2 + b * u) / (u**2 + c * u + d),
            {"a": (0, 1, 0.4), "b": (0, 2, 0.3), "c": (0, 1, 0.2), "d": (0, 1, 0.15)},
            0.02,
        ),
        "a growth curve": Target(
            lambda top, delay, rate, shape: top / (1 + np.exp(delay - rate * T)) ** (1 / shape),
            {"top": (0.5, 2, 1), "delay": (0, 16, 4), "rate": (1, 30, 10), "shape": (0.1, 5, 1.2)},
            0.05,
        ),
        "a faint peak": Target(
            lambda height, centre, width, level: (
                height * np.exp(-(((T - centre) / width) ** 2) / 2) + level
            ),
            {
                "height": (0, 3, 0.7),
                "centre": (0.2, 0.8, 0.5),
                "width": (0.04, 0.3, 0.12),
                "level": (-1, 1, 0),
            },
            0.3,
        ),
        "a parabola": Target(
            lambda a, b: np.hstack([a, (b - a**2) / 0.03]), {"a": (-6, 6, 0), "b": (-5, 40, 0)}, 1
        ),
        "heavy tails": Target(
            lambda a, b: np.hstack([2.5 * np.arcsinh((a + b) / 2), 2.5 * np.arcsinh(a / 2 - b)]),
            {"a": (-30, 30, 0), "b": (-30, 30, 0)},
            1,
        ),
        "a funnel": Target(
            lambda v, a, b: np.hstack([v / 0.7, a * np.exp(-v / 2), b * np.exp(-v / 2)]),
            {"v": (-6, 6, 0), "a": (-40, 40, 0), "b": (-40, 40, 0)},
            1,
        ),
    }
