"""An experiment, as users make and call it from Python.

The base class `DataLikelihood` does the work. This file adds the keywords, and the methods that
take a user's points in any form.
"""

import os
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..errors import listing, refusing_unknown_options
from ..findings import collecting, report
from ..io.sources import SourceLike
from .data_likelihood import DataLikelihood
from .derived_functions import read_derived
from .kinds.reading import Reading
from .parameters import Parameters
from .points import as_points
from .settings import CorrectionSettings

Points = ArrayLike | Mapping[str, ArrayLike]


class Experiment(DataLikelihood):
    """A data vector, the simulations behind its covariance, a model and its priors.

    An experiment needs no Cobaya. Its keywords, except `priors`, `periodic` and `derived`, are
    also the options of the Cobaya likelihood `HartlapLikelihood`.

    Several keywords take a *source*, which is an array, a list of numbers, a file name, or a
    dictionary such as `{"file": "pk.txt", "columns": ["P0", "P2"]}`. Give every source at the full
    length of the data, because the cuts are applied to all of them together.

    Parameters
    ----------
    data : source or "mean"
        The measured vector. With "mean" it is the mean of the simulations, and the covariance
        remains that of a single simulation unless you set `covariance_scale`. Only `forecast` can
        do without it.
    simulations : source
        The simulated data vectors, either as a table with one simulation per row or as a glob such
        as "mocks/pk_*.txt" with one simulation per file. Give exactly one of `simulations`,
        `covariance` and `inverse_covariance`, unless an emulator's suite gives the covariance.
    model : str, callable or dict
        The prediction of the data. "line" is a x + b, and "power_law" is a x^b. A function, or its
        name as "package.module:function", receives `x` as its first argument and then the
        parameters by name. (In an `Experiment` it may leave out `x`.) `{"templates": {name:
        source}}` is the sum of each template times the parameter of that name. `{"emulator":
        {"params": source, "vectors": source, "noise": 1, "log": False, "apply": function}}` is
        learnt from a suite of simulations, which may also give the covariance; no `correction`
        applies to it.
        `{"derivatives": {name: {"plus": source, "minus": source, "step": h, "fiducial": 0}}}` is
        linear about `known_mean` or a mean of simulations, with finite differences. In Cobaya,
        `{"theory": product}` takes the prediction from a theory code.
    x : source, optional
        The coordinate of each bin, such as k or ell. The built-in models and `x_range` need it, and
        compression gives tighter errors with it.
    priors : dict, optional
        For each parameter, a pair (min, max), a frozen distribution of `scipy.stats`, or a number
        that fixes it. None gives a flat prior without bounds. The names include any `prefix`. Name
        every parameter that the model requires. An argument that has a default in your function
        keeps it, unless you name it here. Without `priors`, each required parameter has None.
    periodic : str or list of str, optional
        The parameters that wrap round the range of their prior, as an angle does.
    correction : str, default "hartlap"
        How the likelihood allows for the noise of the covariance. It is one of "none", "hartlap",
        "sellentin_heavens", "dodelson_schneider", "percival2014", "percival2022_gaussian",
        "percival2022" and "matched". Use "matched" for intervals that contain the truth as often as
        they claim, and "none" for an analytic covariance.
    region_dims : int, default 1
        The number of parameters in the regions that "matched" calibrates: 1 for intervals, or 2 for
        contours.
    n_params : float, optional
        The number k of fitted parameters, which need not be whole. By default it is the number of
        sampled parameters that reach the likelihood, plus the marginalised amplitudes. Informative
        priors and other likelihoods reduce it, and `calibrate` finds by how much.
    normalised : bool, default False
        Include the constant that makes the likelihood a probability density of the data. A
        Student-t likelihood has one only if its exponent exceeds the number of bins.
    n_sims : int, optional
        With `simulations`, use only the first `n_sims` of them. With a covariance or its inverse,
        this is the number of simulations behind the matrix, which every correction except "none"
        requires.
    exclude_sims : list of int or str, optional
        Simulations to leave out, given by their row (counted from 0) or their file name, as `check`
        reports them. `n_sims` counts those that remain.
    covariance : source
        The sample covariance of the simulations, or an analytic covariance. It must hold no
        correction, unless `already_applied` names it. A vector holds variances, and
        `{"sd": source}` standard deviations. A column that is named like standard deviations must
        be given as that, or as `{"variance": source}`.
    inverse_covariance : source
        A published inverse covariance. It is inverted whole, before any cut.
    already_applied : {"none", "hartlap"} or float, default "none"
        The correction that `covariance` or `inverse_covariance` already holds, by name or as the
        factor on the inverse. It is undone, so that nothing is corrected twice.
    extra_covariance : source, optional
        A matrix, a vector of variances or `{"sd": source}` that is known exactly, such as that of
        systematic errors. It is added to the simulations' covariance and is not corrected.
    covariance_scale : float, default 1
        A factor on the simulations' covariance, such as the ratio of their volume to that of the
        survey.
    known_mean : source, optional
        The true mean of the simulations. The covariance is then taken about it, which is worth one
        more simulation. It is also the centre of a `derivatives` model.
    resampling : {"jackknife", "bootstrap"}, optional
        Says that the rows of `simulations` are delete-one jackknife vectors or bootstrap resamples.
        Every correction is only approximate for them. A jackknife's empty regions are left out.
    n_regions : int, optional
        With bootstrap resamples, the number of independent regions that were resampled. Without it
        each resample counts as a simulation, and the errors may be far too small.
    x_range : pair, list of pairs or dict, optional
        Keep the bins with min <= x <= max. Give one pair [min, max], one pair for each block, or
        `{block: [min, max]}`.
    bin_range : pair of int, optional
        Keep the bins from start up to but excluding stop, counted from 0.
    mask : source, optional
        A vector with 1 for each bin to keep and 0 for each bin to cut.
    blocks : str or list of str, optional
        The names of the blocks to keep, where the data have named blocks.
    window : source, optional
        A matrix with one row per bin of the data and one column per point of the model. The
        prediction is multiplied by it.
    model_x : source, optional
        With `window`, the coordinates of the model's points. The model receives them as `x`.
    projection : source, optional
        A matrix with one row per kept bin and one column per summary, as `compress` writes it. The
        data, the simulations and the prediction are all projected on it.
    marginalise : dict, optional
        Linear amplitudes to integrate out analytically, as `{name: {"template": source, "prior":
        [mean, sd]}}`. An amplitude without "prior" has a flat one. A template that depends on the
        parameters is a function, or its name as "package.module:function". It takes `x` first if it
        needs that, and then by name any parameters, which need not be the model's.
    prefix : str, default ""
        Put before the names of this likelihood's parameters, which keeps them apart from those of
        another one.
    path : str or path, optional
        The folder in which relative file names start. By default that is the working directory, and
        not the folder of a YAML file.
    python_path : str, optional
        A folder in which to look for the module that `model` or a template names.
    derived : dict, optional
        Functions of the parameters to report beside them, as `{name: function}`. Each takes, by
        name, any of the parameters and of the derived ones before it.

    Raises
    ------
    InputError
        If a file cannot be read, or the options contradict each other.

    See Also
    --------
    sample : Sample the posterior of an experiment.
    check : Examine its simulations and its fit.
    compress : Reduce its data to a few summaries.

    Notes
    -----
    An experiment may have fewer simulations than bins. `check` and `compress` then work, and
    `log_like` raises an error that says how many simulations are missing.

    Examples
    --------
    Nine simulations of two bins give Hartlap's factor 5/8, and here χ² is 2.

    >>> import hartlap_like as hl
    >>> experiment = hl.Experiment(data=[1, 2], covariance=[[1, 0], [0, 4]], n_sims=9,
    ...                            model=lambda a: [a, a], priors={"a": (-5, 5)})
    >>> experiment.params, experiment.log_like(a=0)
    (('a',), -0.625)
    """

    @refusing_unknown_options
    def __init__(
        self,
        *,
        data: SourceLike | None = None,
        simulations: SourceLike | None = None,
        model: str | Callable[..., ArrayLike] | Mapping[str, Any] | None = None,
        x: SourceLike | None = None,
        priors: Mapping[str, Any] | None = None,
        periodic: str | Collection[str] = (),
        correction: str | None = None,
        region_dims: int = 1,
        n_params: float | None = None,
        normalised: bool = False,
        n_sims: int | None = None,
        exclude_sims: int | str | Sequence[int | str] | None = None,
        covariance: SourceLike | None = None,
        inverse_covariance: SourceLike | None = None,
        already_applied: str | float | None = None,
        extra_covariance: SourceLike | None = None,
        covariance_scale: float = 1,
        known_mean: SourceLike | None = None,
        resampling: str | None = None,
        n_regions: int | None = None,
        x_range: ArrayLike | Mapping[str, ArrayLike] | None = None,
        bin_range: Sequence[int] | None = None,
        mask: SourceLike | None = None,
        blocks: str | Sequence[str] | None = None,
        window: SourceLike | None = None,
        model_x: SourceLike | None = None,
        projection: SourceLike | None = None,
        marginalise: Mapping[str, Any] | None = None,
        prefix: str = "",
        path: str | os.PathLike | None = None,
        python_path: str | None = None,
        derived: Mapping[str, Callable[..., Any]] | None = None,
    ) -> None:
        options = dict(locals())
        del options["self"]
        settings = CorrectionSettings(
            correction or "hartlap",
            region_dims,
            n_params,
            normalised,
            is_correction_named=correction is not None,
        )
        names_with_priors = None
        if isinstance(priors, Mapping):
            names_with_priors = [str(name).removeprefix(prefix) for name in priors]
        # `findings` gathers the warnings of the set-up. `read` loads the data and the model, and
        # `with_parameters` adds the priors and trains any emulator.
        with collecting() as findings:
            draft, _ = self.read(Reading(options, names_with_priors), settings)
            parameters = Parameters.from_options(draft.model, priors, prefix, periodic)
            draft = draft.with_parts(derived=read_derived(derived, parameters, draft.nuisances))
            # This is a dictionary of the model's arguments at one point. Only its keys are used.
            argument_names = parameters.arguments(parameters.prior.centres)
            finished = draft.with_parameters(parameters, argument_names)
        # Each step above made a copy, so this object takes over the attributes of the last one.
        vars(self).update(finished.parts, set_up_findings=findings)
        # Warn of noise in the model, and of priors that may make the counted k too large.
        for finding in (*self.model_findings(), *self.counted_k_findings({})):
            report(finding)

    def __repr__(self) -> str:
        """Return one line on the size of the analysis, and its free parameters."""
        return f"Experiment({self.model.summary(self)}, params {listing(self.params) or 'none'})"

    @property
    def params(self) -> tuple[str, ...]:
        """The names of the free parameters, in the order that a vector has."""
        return tuple(self.parameters.names)

    def predict(self, point: Points | None = None, /, **params: ArrayLike) -> Array:
        """Evaluate the model in the bins that the cuts keep, before any projection.

        Marginalised amplitudes are at the values that fit the data best there, given their priors.
        An emulator gives its regression of the bins, in the units of the data, after any `apply`.
        Derivatives and a mean of simulations are as measured, and not shrunk for their noise.

        Parameters
        ----------
        point : array_like or dict, optional
            A vector in the order of `params`, a table with one point per row, or a dictionary. A
            pandas or astropy table that has the parameters' names is read by name.
        **params : float or array_like
            The parameters by name, in place of `point`.

        Returns
        -------
        ndarray
            One value for each kept bin, or one such row per point. Where the model forbids a
            point, the values are NaN.
        """
        points, shape = as_points(self.params, point, params)
        measured = self.as_measured()
        predictions = measured.model.predict_bins(measured, self.prior.wrapped(points))
        return predictions.reshape(*shape, predictions.shape[-1])

    def log_like(self, point: Points | None = None, /, **params: ArrayLike) -> Any:
        """Evaluate the corrected log-likelihood, without the priors.

        Parameters
        ----------
        point : array_like or dict, optional
            A vector in the order of `params`, a table with one point per row, or a dictionary. A
            pandas or astropy table that has the parameters' names is read by name.
        **params : float or array_like
            The parameters by name, in place of `point`.

        Returns
        -------
        float or ndarray
            The value of ln L, or an array with one value per point.
        """
        points, shape = as_points(self.params, point, params)
        values, _ = self.evaluate_many(self.prior.wrapped(points))
        return values.reshape(shape) if shape else float(values[0])

    def log_posterior(self, point: Points | None = None, /, **params: ArrayLike) -> Any:
        """Evaluate the corrected log-likelihood plus the log-density of the priors.

        Parameters
        ----------
        point : array_like or dict, optional
            A vector in the order of `params`, a table with one point per row, or a dictionary. A
            pandas or astropy table that has the parameters' names is read by name.
        **params : float or array_like
            The parameters by name, in place of `point`.

        Returns
        -------
        float or ndarray
            The value, or an array with one value per point. Outside the priors it is minus
            infinity, and the model is not called.
        """
        points, shape = as_points(self.params, point, params)
        points = self.prior.wrapped(points)
        values = np.full(len(points), -np.inf)
        is_inside = self.prior.contains(points)
        inside_points = points[is_inside]
        if len(inside_points):
            log_prior = self.prior.log_density(inside_points)
            log_like, _ = self.evaluate_many(inside_points)
            values[is_inside] = log_prior + log_like
        return values.reshape(shape) if shape else float(values[0])
