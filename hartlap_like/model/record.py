"""What a likelihood notes in a run's updated input, so that its chain can be reweighted alone."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

from ..errors import InputError
from ..findings import Finding, catalogue
from ..stats.corrections import corrected_form
from ..stats.forms import Form

OPTION = "as_run"
FINDINGS = "findings"  # the key of those, which is there only if it has any
OWN_LOGP = "has a logp of its own"  # the obstacle of a subclass that changes ln L
_FORMAT_VERSION = 1


@dataclass(frozen=True)
class AsRun:
    """ln L as a function of the uncorrected χ².

    Attributes:
        n: the n of every formula; None for an exact covariance.
        n_flat: marginalised amplitudes, all with flat priors.
        constant: what their templates add to ln L; None if that varies with the parameters.
        log_det: ln det S if ln L is normalised, and else None.
        obstacle: why ln L is no such function, if it is not.
        findings: of its set-up, for the studies that see only the chain.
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
    def read(cls, stored: Mapping[str, Any]) -> "AsRun":
        """The inverse of `stored`."""
        if stored["format_version"] > _FORMAT_VERSION:
            raise InputError("the chain is from a newer hartlap_like. Upgrade to reweight it.")
        values: dict[str, Any] = {name: None if v == "none" else v for name, v in stored.items()}
        return cls(
            correction=stored["correction"],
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

    def stored(self) -> dict[str, Any]:
        """With "none" for None, since Cobaya's merging lets None give way to an older value."""
        entries = {"correction": self.correction, "n": self.n, "p": self.p, "k": self.k}
        entries |= {"region_dims": self.region_dims, "flat_amplitudes": self.n_flat}
        entries |= {"constant": self.constant, "log_det": self.log_det, "obstacle": self.obstacle}
        plain: dict[str, Any] = {
            name: "none" if value is None else value for name, value in entries.items()
        }
        if self.findings:
            plain[FINDINGS] = [asdict(finding) for finding in self.findings]
        return {"format_version": _FORMAT_VERSION, **plain}

    def shape(self) -> tuple[Form, float]:
        """A form, and what ln L has beyond it and beyond `constant`."""
        form = corrected_form(self.correction, self.n, self.p, self.k, self.region_dims)
        left, offset = form.over_flat(self.n_flat)
        if self.log_det is not None:
            offset += form.log_norm(self.p) - self.log_det / 2
        return left, offset


def stored_findings(stored: Mapping[str, Any]) -> tuple[Finding, ...]:
    """Return the findings in a stored record, unless their codes are those of a later release."""
    entries = stored.get(FINDINGS) or ()
    return tuple(Finding(**entry) for entry in entries if entry["code"] in catalogue())
