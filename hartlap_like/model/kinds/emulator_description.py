"""The description of a likelihood whose model is an emulator."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ... import latex
from ...errors import listing
from ...stats.forms import Form, StudentT
from ..record import AsRun


@dataclass(frozen=True)
class EmulatorDescription:
    """The `Description` of a likelihood whose model is learnt from a suite.

    Attributes:
        variables: what it was learnt in, such as "ln A".
        alone: the suite gives the covariance. Otherwise `n_sims` simulations at one point may.
    """

    as_run: AsRun
    form: Form
    n_nodes: int
    variables: Sequence[str]
    n_bins: int
    n_summaries: int
    log: bool
    alone: bool
    n_sims: int | None
    n_marginalised: int

    def log_lines(self) -> Iterator[str]:
        yield (
            f"Emulating {self.n_summaries} summaries of {self.n_bins} bins in "
            f"{listing(self.variables, 40)}, from {self.n_nodes} nodes: {self.form}. No correction "
            "applies."
        )

    def sentences(self) -> Iterator[str]:
        bins = f"logarithms of the {self.n_bins} bins" if self.log else f"{self.n_bins} bins"
        summaries = latex.counted(self.n_summaries, "linear combination")
        parameters = latex.counted(len(self.variables), "parameter")
        yield (
            f"The {bins} were reduced to {summaries}, whose dependence on {parameters} was learnt "
            f"from {self.n_nodes} simulations by Bayesian polynomial regression "
            f"{latex.citing(['MacKay1992', 'Conti2010'])}."
        )
        yield "The combinations were chosen with the same simulations, and cross-fitted."
        if self.alone:
            yield (
                "Their covariance came from the scatter of those simulations about the regression."
            )
        elif self.n_sims:
            yield f"The covariance of the data came from {self.n_sims} further simulations."
        else:
            yield "The covariance of the data was taken as exact."
        shape = "Gaussian"
        if isinstance(self.form, StudentT):
            shape = f"Student-$t$ with ${self.form.dof:.0f}$ degrees of freedom"
        yield (
            f"The likelihood was a {shape}, and its covariance included the error of the "
            "regression at each point."
        )
        if self.n_marginalised:
            amplitudes = latex.counted(self.n_marginalised, "linear amplitude")
            yield f"It was marginalised over {amplitudes}."
