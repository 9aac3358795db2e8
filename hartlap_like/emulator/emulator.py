"""Train an emulator on a suite of simulations, and predict with it.

The simulations of a *suite* lie at different values of k parameters, and each is a *node*. Training
reduces the bins to a few linear *summaries*, regresses those on the parameters, and builds their
likelihood. The variance of the regression's prediction is called h, in units of the nodes' scatter
about the regression. "The bins" are those that remain after any cuts.

An *amplitude* is the coefficient of a fixed *template* that adds to the bins, and is marginalised.
A template with a flat prior is projected out, and one with a Gaussian prior adds to the covariance.
The *stored* bins are the logarithms if those are learnt, and the amplitudes are then `additive`.
A *point* holds the suite's parameters, and then any that only the user's function `apply` takes.

The regression works in *variables*: the parameters or their logarithms, standardised over the
nodes. The likelihood is a Student-t or a Gaussian, whose *scale matrix* (the covariance, for a
Gaussian) is that of the data's noise plus the emulator's error, and so grows with h. A suite's
`relative_variance` is the variance of a node's noise over that of the data's.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from ..arrays import Array
from ..errors import InputError
from ..findings import collecting
from ..io.suite import Suite
from ..stats.covariance import Covariance
from .additive import AdditiveTerms, Amplitudes
from .applied import AppliedFunction, UncutRegression
from .bins import BinRegression
from .design import Design
from .likelihood import PredictiveDistribution
from .noise import DataNoise
from .regression import PolynomialRegression
from .training import choose_summaries, fit_summaries, typical_h
from .variation import NoiseVariation

# Each parameter of `apply` may get this many summaries: one for its slope, and one for its curve.
_EFFECTS_PER_PARAMETER = 2
# It takes a second call of `apply` to scale the emulator's variance, so a change by less than this
# factor is left out.
_NEGLIGIBLE_GAIN = 1.25
# Points are evaluated in batches whose matrices hold about this many numbers.
_BATCH_NUMBERS = 2_000_000


class LocalErrors(NamedTuple):
    """What the summaries' covariance depends on, with one row for each point.

    Attributes
    ----------
    h
        The variance of the prediction, in units of the nodes' scatter.
    factors
        The noise's variance along each direction over its mean, or None if it is constant.
    bins
        The predicted bins before their logarithms, or None if nothing adds to those.
    """

    h: Array
    factors: Array | None = None
    bins: Array | None = None

    def rows(self, chosen: Any) -> "LocalErrors":
        """Return the errors at the points that a slice or a mask chooses."""
        parts = [None if part is None else part[chosen] for part in (self.factors, self.bins)]
        return LocalErrors(self.h[chosen], *parts)


@dataclass(frozen=True, eq=False)
class Emulator:
    """A trained model of a few summaries of the bins, with the likelihood of those summaries.

    The summaries are in the basis where the likelihood's typical scale matrix is diagonal.

    Attributes
    ----------
    suite
        The nodes, and the data set.
    design
        The nodes' parameters, and the variables in which the regression works.
    amplitudes
        The marginalised amplitudes, for which the summaries allow.
    applied
        The user's function that changes the emulated bins, or None.
    additive
        The amplitudes and any extra covariance if the bins' logarithms are learnt, or None.
    noise
        What is known of the data's noise in the bins. Its `rough` is their approximate covariance.
    weights
        The matrix, (n_bins, n_summaries), such that `vector @ weights` are a vector's summaries.
    node_summaries
        The nodes' summaries, (n_nodes, n_summaries). They are cross-fitted: a node's noise is
        multiplied only by the part of `weights` that the other nodes give, so it is not overfitted.
    regression
        The regression of the summaries on the variables.
    predictive
        The distribution of the data's summaries about the regression.
    variation, noise_level
        How the noise varies over the suite, as in `SummaryFit`.
    """

    suite: Suite
    design: Design
    amplitudes: Amplitudes
    applied: AppliedFunction | None
    additive: AdditiveTerms | None
    noise: DataNoise
    weights: Array
    node_summaries: Array
    regression: PolynomialRegression
    predictive: PredictiveDistribution
    variation: NoiseVariation | None
    noise_level: float | None

    @classmethod
    def train(
        cls,
        suite: Suite,
        names: Sequence[str],
        logarithms: Collection[str],
        amplitudes: Amplitudes = (),
        applied: AppliedFunction | None = None,
    ) -> "Emulator":
        """Train an emulator in the named parameters, taking the logarithm of those in `logarithms`.

        Training runs on one thread, so that every process gets the same digits.
        """
        with threadpool_limits(1):
            design = Design.from_suite(suite, names, logarithms)
            return cls._from_design(suite, design, amplitudes, applied)

    def retrain(self, suite: Suite) -> "Emulator":
        """Return an emulator with the same parameters and amplitudes, trained on another suite."""
        design = self.design
        log_names = np.array(design.names)[design.is_log].tolist()
        # Warnings about another suite say nothing of the user's, so they are caught and dropped.
        with collecting():
            return self.train(suite, design.names, log_names, self.amplitudes, self.applied)

    @classmethod
    def _from_design(
        cls, suite: Suite, design: Design, amplitudes: Amplitudes, applied: AppliedFunction | None
    ) -> "Emulator":
        """Choose the summaries, regress them on the design's variables, and build a likelihood."""
        effects = _effects_of(applied, suite, design)
        extra = suite.dataset.cut_extra_covariance
        additive = None
        if suite.is_log and (amplitudes or extra is not None):
            # The summaries are chosen for the bins of a typical node.
            typical_bins = np.exp(suite.vectors.mean(axis=0))
            additive = AdditiveTerms.from_amplitudes(amplitudes, extra, typical_bins)
            relative_modes = additive.modes / typical_bins
            effects = np.vstack([relative_modes[: additive.n_templates], effects])
            flat_templates = relative_modes[:0]
            extra = additive.covariance_of_logarithms(typical_bins)
            typical_extra: Array | None = relative_modes.T @ relative_modes
        else:
            flat_templates = np.array([template for template, prior in amplitudes if prior is None])
            extra = _known_covariance(extra, amplitudes)
            typical_extra = extra

        quadratic = design.quadratic_terms(design.nodes)
        noise = DataNoise.from_suite(suite, quadratic, len(design.names), extra, flat_templates)
        summaries = choose_summaries(suite, noise, design, effects)
        fit = fit_summaries(suite, noise, design, summaries, typical_extra)
        return cls(
            suite=suite,
            design=design,
            amplitudes=amplitudes,
            applied=applied,
            additive=additive,
            noise=noise,
            weights=fit.summaries.weights,
            node_summaries=fit.summaries.values,
            regression=fit.regression,
            predictive=fit.predictive,
            variation=fit.variation,
            noise_level=fit.noise_level,
        )

    # The data and the parameters.

    @cached_property
    def data_in_bins(self) -> Array:
        """The data's bins, (n_bins,), less each template times the mean of its Gaussian prior.

        Logarithms stay as they are. The nodes' mean stands in for data that are missing, as they
        may be in a forecast.
        """
        if not self.suite.dataset.has_data:
            return self.suite.vectors.mean(axis=0)
        if self.additive:
            return self.suite.dataset.data
        shift = sum(template * prior[0] for template, prior in self.amplitudes if prior)
        return self.suite.dataset.data - shift

    @cached_property
    def data_summaries(self) -> Array:
        """The summaries of the data, (n_summaries,)."""
        return self.data_in_bins @ self.weights

    @cached_property
    def typical_variances(self) -> Array:
        """The diagonal of the likelihood's scale matrix at a typical node, (n_summaries,)."""
        h = typical_h(self.regression, self.node_variables)
        return self.predictive.variances(np.array([h]))[0]

    @cached_property
    def node_variables(self) -> Array:
        """The variables at the nodes, (n_nodes, k)."""
        return self.design.variables(self.design.nodes)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The names of the parameters in a point: the suite's, and then those of `apply` alone."""
        return (*self.design.names, *(self.applied.own_names if self.applied else ()))

    def points(self, arguments: Mapping[str, Any]) -> Array:
        """Return rows of parameters, (n_points, n_names), from a number or a column for each."""
        columns = [arguments[name] for name in self.names]
        return np.column_stack(np.broadcast_arrays(*columns)).astype(float, copy=False)

    # The summaries and their likelihood.

    def predict(self, points: Array) -> tuple[Array, Array]:
        """Return the regression's summaries and their variance h, without `apply` or any template.

        Returns
        -------
        means
            The summaries, (n_points, n_summaries).
        h
            The variance of each prediction in units of the nodes' scatter, (n_points,).
        """
        return self.regression.predict(self.design.variables(points))

    def emulate(self, points: Array) -> tuple[Array, LocalErrors]:
        """Return the summaries that the data should have at rows of points, and their errors."""
        variables = self.design.variables(points)
        means, h = self.regression.predict(variables)
        factors = self.variation(variables) if self.variation else None
        if not (self.applied or self.additive):
            return means, LocalErrors(h, factors)
        as_stored = self.suite.as_stored
        uncut = self._uncut_regression(variables)
        bins = self.changed_bins(uncut, points)
        means += (as_stored(bins) - as_stored(self.suite.kept_bins(uncut))) @ self.weights
        if self._has_error_gains:
            h *= self._error_gains(points, bins)
        return means, LocalErrors(h, factors, bins if self.additive else None)

    def __call__(self, /, **arguments: Any) -> Array:
        """Return the predicted summaries: one vector for numbers, or rows of them for columns."""
        means, _ = self.emulate(self.points(arguments))
        has_columns = any(map(np.ndim, arguments.values()))
        return means if has_columns else means[0]

    def evaluate(self, residuals: Array, errors: LocalErrors) -> tuple[Array, Array]:
        """Return ln L without its constant, and χ², for the data's summaries less rows of means."""
        if errors.factors is None and errors.bins is None:
            return self.predictive(residuals, errors.h)
        log_likes, chi2 = np.full((2, len(residuals)), np.nan)
        rows = np.flatnonzero(np.isfinite(residuals).all(axis=1) & np.isfinite(errors.h))
        n_numbers = self.weights.size if self.additive else residuals.shape[1] ** 2
        batch_size = 1 + _BATCH_NUMBERS // n_numbers
        for start in range(0, len(rows), batch_size):
            batch = rows[start : start + batch_size]
            misfits = residuals[batch]
            matrices = self._scale_matrices(errors.rows(batch))
            if self.additive and errors.bins is not None:
                misfits, matrices = self.additive.marginalise(
                    misfits, matrices, errors.bins[batch], self.weights
                )
            log_likes[batch], chi2[batch] = self.predictive.with_matrices(misfits, matrices)
        return log_likes, chi2

    def covariance_at(self, point: Array) -> Array:
        """Return the scale matrix of the data's summaries at one point, of shape (1, n_names)."""
        means, errors = self.emulate(point)
        matrices = self._scale_matrices(errors)
        if self.additive and errors.bins is not None:
            _, matrices = self.additive.marginalise(0 * means, matrices, errors.bins, self.weights)
        return matrices[0]

    def noise_factors(self, points: Array) -> Array:
        """Return the noise's variance at rows of points over its mean among the nodes."""
        if self.variation is None:
            return np.ones(len(points))
        return self.variation(self.design.variables(points)).mean(axis=1)

    def _scale_matrices(self, errors: LocalErrors) -> Array:
        """Return the scale matrix at each point, without any `additive` terms."""
        predictive = self.predictive
        constant = np.eye(len(predictive.growth))
        if self.additive:
            constant = predictive.nodes_part + predictive.data_part
        matrices = constant + errors.h[:, None, None] * np.diag(predictive.growth)
        if errors.factors is not None:
            matrices += predictive.noise_changes(errors.factors)
        return matrices

    # The change that `apply` makes.

    def changed_bins(self, uncut: Array, points: Array) -> Array:
        """Return the kept bins, before any logarithm, that `apply` makes of rows of uncut vectors.

        The `additive` templates are added, at the means of their priors.
        """
        suite = self.suite
        bins = self.applied(suite, uncut, points) if self.applied else suite.kept_bins(uncut)
        return bins + self.additive.offset if self.additive else bins

    def with_change(self, vectors: Array, points: Array, uncut: Array | None = None) -> Array:
        """Return rows of stored bins plus what `changed_bins` does to `uncut` at rows of points.

        By default the uncut vectors are the emulated ones. Without a window, `vectors` take the
        place of their kept bins.
        """
        if not (self.applied or self.additive):
            return vectors
        suite = self.suite
        if uncut is None:
            uncut = self._uncut_regression(self.design.variables(points))
        if suite.dataset.window is None:
            uncut = uncut.copy()
            uncut[:, suite.used_points] = np.exp(vectors) if suite.is_log else vectors
        changed = suite.as_stored(self.changed_bins(uncut, points))
        return vectors + (changed - suite.as_stored(suite.kept_bins(uncut)))

    @cached_property
    def _uncut_regression(self) -> UncutRegression:
        """The regression of the vectors that `apply` is given."""
        sd = np.sqrt(np.diag(self.predictive.nodes_part + self.predictive.data_part))
        with threadpool_limits(1):
            return UncutRegression.from_nodes(
                self.suite,
                self.node_variables,
                self.regression,
                self.weights,
                self.node_summaries,
                sd,
            )

    def _error_gains(self, points: Array, bins: Array) -> Array:
        """Return the factor by which `apply` scales h at rows of points, where it gives `bins`."""
        stepped = self._uncut_regression.stepped()(self.design.variables(points))
        as_stored = self.suite.as_stored
        changes = as_stored(self.changed_bins(stepped, points)) - as_stored(bins)
        return self._uncut_regression.error_gains(changes @ self.weights)

    @cached_property
    def _has_error_gains(self) -> bool:
        """Whether `apply` may scale the emulator's error by enough to matter, under its priors."""
        if self.applied is None or not len(self.applied.draws):
            return self.applied is not None
        nodes = self.design.nodes
        points = self.applied.points_at(nodes[np.arange(len(self.applied.draws)) % len(nodes)])
        bins = self.changed_bins(self._uncut_regression(self.design.variables(points)), points)
        gains = self._error_gains(points, bins)
        return bool(np.any((gains > _NEGLIGIBLE_GAIN) | (gains < 1 / _NEGLIGIBLE_GAIN)))

    # The bins.

    def predict_bins(self, points: Array) -> Array:
        """Return the predicted bins as they are stored, (n_points, n_bins), `with_change`."""
        return self.with_change(self.regressed_bins(points), points)

    def regressed_bins(self, points: Array) -> Array:
        """Return the bins that a node should have at rows of points, (n_points, n_bins)."""
        return self._bin_regression.predict(self.design.variables(points))

    def with_best_amplitudes(self, vectors: Array) -> Array:
        """Return rows of stored bins with the multiples of the templates that fit the data best.

        The fit uses the approximate covariance of the bins, since the summaries may be blind to the
        templates. Logarithms hold the templates at their priors' means already.
        """
        if not self.amplitudes:
            return vectors
        templates = np.array([template for template, _ in self.amplitudes])
        priors = [prior or (0, np.inf) for _, prior in self.amplitudes]
        prior_means, prior_sds = np.transpose(priors)

        data = self.suite.dataset.data
        covariance = self.noise.rough
        if self.additive:
            data = np.exp(data)
            vectors = np.exp(vectors) - self.additive.offset
            covariance = covariance * np.outer(data, data)
        extra = self.suite.dataset.cut_extra_covariance
        covariance = covariance if extra is None else covariance + extra
        whiten = Covariance(covariance, None, np.arange(len(covariance))).whiten

        # In this least-squares problem, each prior is one more measurement of its amplitude.
        design_matrix = np.hstack([whiten(templates), np.diag(1 / prior_sds)]).T
        prior_residuals = np.broadcast_to(prior_means / prior_sds, (len(vectors), len(prior_sds)))
        residuals = np.hstack([whiten(data - vectors), prior_residuals])
        best_amplitudes = residuals @ np.linalg.pinv(design_matrix).T
        return self.suite.as_stored(vectors + best_amplitudes @ templates)

    @cached_property
    def _bin_regression(self) -> BinRegression:
        """The regression of all the bins, learnt on first use since the likelihood needs none."""
        with threadpool_limits(1):
            return BinRegression.from_nodes(
                self.node_variables, self.suite.vectors, self.noise.rough, self.design.monomials
            )


def _effects_of(applied: AppliedFunction | None, suite: Suite, design: Design) -> Array:
    """Return the main changes that the priors let `apply` make to a typical node, in rows.

    They are the principal components of its results, each with its rms size.
    """
    n_bins = suite.vectors.shape[1]
    if applied is None or not len(applied.draws):
        return np.empty((0, n_bins))
    n_draws = len(applied.draws)
    points = applied.points_at(np.tile(np.median(design.nodes, axis=0), (n_draws, 1)))
    with np.errstate(invalid="ignore"):  # Bins that are cut may hold infinities.
        uncut = np.tile(suite.uncut.mean(axis=0), (n_draws, 1))
    results = suite.as_stored(applied(suite, uncut, points))
    results = results[np.isfinite(results).all(axis=1)]
    if not len(results):
        raise InputError(
            "apply gives some bin a value of zero or less throughout the priors, which has no "
            "logarithm. Cut that bin, or remove log."
        )
    sd = suite.vectors.std(axis=0).clip(min=1e-300)
    deviations = (results - results.mean(axis=0)) / sd / np.sqrt(len(results))
    _, sizes, directions = np.linalg.svd(deviations, full_matrices=False)
    return (sizes[:, None] * directions * sd)[: _EFFECTS_PER_PARAMETER * len(applied.own_names)]


def _known_covariance(extra: Array | None, amplitudes: Amplitudes) -> Array | None:
    """Return the covariance of the bins that is known exactly, or None if there is none.

    It is any `extra` covariance, plus sd² t tᵀ for each template t with a Gaussian prior.
    """
    parts = [
        np.outer(template, template) * prior[1] ** 2 for template, prior in amplitudes if prior
    ]
    if extra is not None:
        parts.append(extra)
    return np.sum(parts, axis=0) if parts else None
