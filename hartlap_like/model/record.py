"""The record of a likelihood in a run's updated input, by which its chain can be reweighted alone.

The record says how ln L follows from the *uncorrected χ²*, which uses the inverse sample covariance
as it is. The covariance comes from n simulations of p bins, and k parameters are fitted. A *form*
is ln L as a function of χ², and is a Gaussian or a Student-t. A *finding* is a warning.

A *correction* chooses the form, to allow for the noise of that covariance. An *amplitude*
multiplies a *template*, a vector that is added to the prediction, and is integrated out of L. The
*updated input* is the .updated.yaml that Cobaya writes beside a chain.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from ..errors import InputError
from ..findings import Finding, catalogue
from ..stats.corrections import corrected_form
from ..stats.forms import Form

# The likelihood's option that holds the record.
OPTION = "as_run"
# The record's key for the findings, which is there only if there are any.
FINDINGS = "findings"
# The `obstacle` of a Cobaya subclass that changes ln L.
OWN_LOGP = "has a logp of its own"
_FORMAT_VERSION = 1


@dataclass(frozen=True)
class LikelihoodRecord:
    """The record of a likelihood as it was run, which gives ln L as a function of χ².

    Attributes
    ----------
    correction, region_dims
        The name of the correction, and the number of parameters in the regions that it calibrates.
    n, p, k
        The numbers that the correction used. n is None for an exact covariance.
    n_flat
        The number of marginalised amplitudes. All have flat priors, unless there is an `obstacle`.
    constant
        What their templates and a model's own noise add to ln L, or None if that varies.
    log_det
        The logarithm of the sample covariance's determinant if ln L is normalised, and else None.
    obstacle
        Why ln L is no function of χ² alone, in words that follow the likelihood's name, or None.
    findings
        The findings of the likelihood's set-up, for the studies that see only the chain.
    """

    correction: str
    n: float | None
    p: int
    k: float | None
    region_dims: int = 1
    n_flat: int = 0
    constant: float | None = 0.0
    log_det: float | None = None
    obstacle: str | None = None
    findings: tuple[Finding, ...] = ()

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "LikelihoodRecord":
        """Return the record in a dictionary that `to_dict` made, and refuse a newer format."""
        if stored["format_version"] > _FORMAT_VERSION:
            raise InputError("the chain is from a newer hartlap_like. Upgrade to reweight it.")
        values: dict[str, Any] = {
            name: None if value == "none" else value for name, value in stored.items()
        }
        return cls(
            correction=stored["correction"],  # Here "none" is the name of a correction.
            n=values["n"],
            p=values["p"],
            k=values["k"],
            region_dims=values["region_dims"],
            n_flat=values["flat_amplitudes"],
            constant=values["constant"],
            log_det=values["log_det"],
            obstacle=values["obstacle"],
            findings=stored_findings(stored),
        )

    def to_dict(self) -> dict[str, Any]:
        """Return the record as a dictionary for the updated input.

        None is written as "none", since Cobaya's merging lets None give way to an older value.
        """
        values = {
            "correction": self.correction,
            "n": self.n,
            "p": self.p,
            "k": self.k,
            "region_dims": self.region_dims,
            "flat_amplitudes": self.n_flat,
            "constant": self.constant,
            "log_det": self.log_det,
            "obstacle": self.obstacle,
        }
        entries: dict[str, Any] = {
            name: "none" if value is None else value for name, value in values.items()
        }
        if self.findings:
            entries[FINDINGS] = [asdict(finding) for finding in self.findings]
        return {"format_version": _FORMAT_VERSION, **entries}

    def form_and_offset(self) -> tuple[Form, float]:
        """Return the form and the offset for which ln L = form.log_like(χ²) + offset + `constant`.

        The offset comes from the integral over the flat amplitudes, and from any normalisation.
        """
        form = corrected_form(self.correction, self.n, self.p, self.k, self.region_dims)
        marginal_form, offset = form.integrate_flat_amplitudes(self.n_flat)
        if self.log_det is not None:
            offset += form.log_norm(self.p) - self.log_det / 2
        return marginal_form, offset


def stored_findings(stored: Mapping[str, Any]) -> tuple[Finding, ...]:
    """Return the findings in a stored record, without any whose code this release does not know."""
    entries = stored.get(FINDINGS) or ()
    return tuple(Finding(**entry) for entry in entries if entry["code"] in catalogue())
