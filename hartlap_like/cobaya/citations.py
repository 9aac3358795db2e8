"""Collect the BibTeX entries that the components of a Cobaya run bring with them."""

from collections.abc import Mapping
from typing import Any

from cobaya.theory import HelperTheory

from ..bibliography import cited_in, entries_in, references
from .corrected import unwrap_likelihood
from .manual import Documented


def model_references(model: Any) -> dict[str, dict[str, str]]:
    """Return {name: {BibTeX key: entry}} for each theory and likelihood that has any entries.

    A likelihood inside a `CorrectedLikelihood` is listed under its own name. Helper theories, and
    this package's own references, are left out.
    """
    entries_by_name = {}
    for name, outer in {**model.theory, **model.likelihood}.items():
        component = unwrap_likelihood(outer)
        if component is not outer:
            # The wrapper's option is either a name or {name: options}.
            option = outer.likelihood
            name = option if isinstance(option, str) else next(iter(option))
        entries = entries_in(component.get_bibtex() or "")
        if isinstance(component, Documented):
            # This is one of our classes, so only the entries that a subclass adds are wanted.
            entries = {key: text for key, text in entries.items() if key not in references()}
        if entries and not isinstance(component, HelperTheory):
            entries_by_name[name] = entries
    return entries_by_name


def sampler_references(sampler_class: Any, options: Mapping[str, Any]) -> dict[str, str]:
    """Return {BibTeX key: entry} for what a sampler's description cites under these options.

    If the description cites none of the sampler's entries, all of them are returned.
    """
    entries = entries_in(sampler_class.get_bibtex() or "")
    cited_keys = cited_in(sampler_class.get_desc(options) or "")
    cited_entries = {key: entries[key] for key in cited_keys if key in entries}
    return cited_entries or entries
