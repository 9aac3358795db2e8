"""The surrogate transition method (Liu 2001), also known as delayed acceptance.

Each walker takes many reversible steps on a cheap density q, and where it ends is accepted with the
probability P(new) q(old) / [P(old) q(new)]. That is exact whatever q is (Liu 2001, section 9.4;
Christen & Fox 2005). A tail that the surrogate lacks would only be found too rarely, so q is a
defensive mixture (Hesterberg 1995) in which two wider densities probe beyond it. The importance
weights P/q of all proposals then show whether q can be trusted.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import special

from ..arrays import Array
from ..mcmc.ensemble import Evaluate, log_densities
from ..mcmc.mixtures import TMixture
from ..mcmc.state import ChainState
from ..parallel import Map
from ..stats.weights import WeightSums
from .metropolis import MetropolisKernel
from .particles import Particles
from .parts import in_parts
from .surrogate import Surrogate

_SHARES = np.array(
    [0.93, 0.04, 0.03]
)  # of the surrogate, its tempered form, and a mixture like that
_WIDE_DRAWS = 0.15  # the share of the inner draws from that mixture: twice what q has beyond
_LEAST_MODE_SHARE = 0.02  # of the inner draws, since a mode's mass is only an estimate
_FEWEST_STEPS, _MOST_STEPS = 64, 1024  # independent ones on q, for each proposal
_LOCAL_STEPS = 8  # one short step for so many of those
_LEAST_EFFICIENCY = 0.2  # below it, walkers stick for so long that starting again is quicker
_ENOUGH_TO_JUDGE = 150  # proposals
_FORGOTTEN = 0.005  # the distance from the posterior at which rows begin


@dataclass(frozen=True, eq=False)
class Proposal:
    """The density q.

    Attributes:
        log_norms: of the surrogate and of its tempered form.
        draws, wide: the moments of the inner steps' independent draws, and of the mixture in q.
    """

    surrogate: Surrogate
    temperature: float
    log_norms: Array
    draws: Array
    wide: Array

    def __call__(self, points: Array) -> Array:
        """ln q."""
        tempered, fixed = self.surrogate.log_parts(points)
        inside = self.surrogate.prior.contains(points)
        terms = (
            tempered + fixed - self.log_norms[0],
            tempered / self.temperature + fixed - self.log_norms[1],
            np.where(inside, self._wide.log_density(points), -np.inf),
        )
        return np.logaddexp.reduce(np.array(terms) + np.log(_SHARES)[:, None])

    @cached_property
    def mixture(self) -> TMixture:
        """Of the `draws`."""
        return TMixture(self.draws)

    @cached_property
    def _wide(self) -> TMixture:
        return TMixture(self.wide)


@dataclass(frozen=True, eq=False)
class SurrogateTransition:
    """The kernel, and how it has fared.

    Attributes:
        n_steps: the independent steps on q for each proposal.
        rejection: the expected share of proposals that are refused.
        ready_at: the step of the chain at which the walkers have forgotten their start.
        weights: those of the proposals so far.
    """

    proposal: Proposal
    n_steps: int
    rejection: float = 0.0
    ready_at: int = 0
    weights: WeightSums = field(default_factory=WeightSums)

    def step(
        self, state: ChainState, evaluate: Evaluate, spread: Map
    ) -> tuple[ChainState, "SurrogateTransition"]:
        """Move all walkers at once, since none depends on another."""
        random, q = np.random.RandomState(0), self.proposal
        random.set_state(state.random_state)
        kernel = MetropolisKernel(q, q.mixture, self.n_steps // _LOCAL_STEPS, self.n_steps)
        points, log_q = in_parts(spread, kernel, random, state.points)
        log_p, rows = log_densities(state.coordinates, evaluate, points)
        before = state.log_densities - q(state.points)
        with np.errstate(invalid="ignore"):
            after = np.nan_to_num(log_p - log_q, nan=-np.inf, posinf=700, neginf=-np.inf)
            accepted = after - before > -random.standard_exponential(len(points))
        moved = state.moved(np.where(accepted[:, None], rows, state.rows), random.get_state())
        return moved, replace(self, weights=self._weights_with(after, before))

    def expecting(self, points: Array, log_p: Array, step: int) -> "SurrogateTransition":
        """With the rejection and the burn-in that the truth at some surrogate draws foretells."""
        finite = log_p > -np.inf
        log_weights = (log_p - self.proposal.surrogate(points))[finite]
        misfit = 1 - np.exp(np.minimum(log_weights[:, None] - log_weights, 0)).mean()
        rejection = float(min(1 - _SHARES[0] * (1 - misfit) * finite.mean(), 0.9))
        # Each step shrinks the distance from the posterior by the rejection.
        steps = math.ceil(math.log(_FORGOTTEN / max(misfit, _FORGOTTEN), rejection))
        return replace(self, rejection=rejection, ready_at=step + max(steps - 1, 0))

    def lengthened(self, time: float) -> "SurrogateTransition | None":
        """With twice the inner steps, if rejections do not explain this autocorrelation time."""
        explained = time <= 1.25 * self.expected_time or self.efficiency <= 0.7
        if explained or self.n_steps >= _MOST_STEPS:
            return None
        return replace(self, n_steps=min(2 * self.n_steps, _MOST_STEPS))

    @property
    def expected_time(self) -> float:
        """The autocorrelation time, in steps, if accepted proposals are independent."""
        return (1 + self.rejection) / (1 - self.rejection)

    @property
    def efficiency(self) -> float:
        """The effective sample size of the proposals' weights, over their number."""
        count = self.weights.count
        return self.weights.effective_sample_size / count if count else 1.0

    @property
    def has_failed(self) -> bool:
        """Whether a few proposals hold the weight, as when the posterior has mass that q lacks."""
        return bool(self.weights.count >= _ENOUGH_TO_JUDGE and self.efficiency < _LEAST_EFFICIENCY)

    def _weights_with(self, proposed: Array, present: Array) -> WeightSums:
        """A walker that outweighs all proposals has found, by a local step, what q lacks.

        It counts too. Zeros do not, since mass that the posterior lacks hides nothing.
        """
        proposed, sums = proposed[proposed > -np.inf], self.weights
        if sums.count and present.max() > sums.log_sum_of_squares / 2 + 1:
            proposed = np.append(proposed, present.max())
        return sums.plus(proposed)


def transition_for(
    surrogate: Surrogate,
    near: Sequence[Particles],
    count: int,
    rng: np.random.Generator,
    spread: Map,
) -> tuple[SurrogateTransition, Array]:
    """From particles near each mode. Also gives `count` draws from the surrogate."""
    d = near[0].points.shape[1]
    temperature = 1 + 3 / math.sqrt(max(d, 2))  # which moves ln P by about twice its scatter
    cold, hot = (
        [
            Particles.of(
                surrogate.near_mode(number, t), each.points, rng, len(each.moments), spread
            )
            for number, each in enumerate(near)
        ]
        for t in (1, temperature)
    )
    log_norms = np.array([special.logsumexp([p.log_norm for p in each]) for each in (cold, hot)])
    shares = np.exp([each.log_norm - log_norms[0] for each in cold])
    wide = _joined([each.moments for each in hot], np.ones(len(hot)))
    own = (1 - _WIDE_DRAWS) * (shares + _LEAST_MODE_SHARE)
    draws = _joined([*(each.moments for each in cold), wide], np.r_[own, _WIDE_DRAWS])
    q = Proposal(surrogate, temperature, log_norms, draws, wide)
    counts = rng.multinomial(min(len(each.points) for each in cold), shares / shares.sum())
    points = rng.permutation(np.vstack([p.points[:n] for p, n in zip(cold, counts, strict=True)]))
    # An independence sampler leaves a place in about as many steps as its weight. In many
    # dimensions the stickiest places are too rare to be among the points.
    weight = np.exp(np.quantile(q(points) - q.mixture.log_density(points), 0.998))
    n_steps = int(np.clip(max(3 * weight, d * d / 2), _FEWEST_STEPS, _MOST_STEPS))
    kernel = MetropolisKernel(surrogate, q.mixture, _LOCAL_STEPS, n_steps // 4)
    starts = in_parts(spread, kernel, rng, np.resize(points, (count, d)))[0]
    return SurrogateTransition(q, n_steps), starts


def _joined(mixtures: Sequence[Array], weights: Array) -> Array:
    """The moments of a mixture of mixtures."""
    moments = np.concatenate(mixtures)
    moments[:, 0] *= np.repeat(weights / weights.sum(), [*map(len, mixtures)])[:, None]
    return moments
