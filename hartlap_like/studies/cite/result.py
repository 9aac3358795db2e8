"""The result of `cite`: a paragraph for the methods section of a paper, and its references."""

from dataclasses import dataclass
from typing import Any

from ..blocks import Block, Paragraph, Verbatim, warning_blocks
from ..result import Result


@dataclass(frozen=True, repr=False)
class CiteResult(Result):
    """The description and the references that `cite` wrote.

    Attributes
    ----------
    text : str
        A paragraph of LaTeX for a methods section. It uses natbib's citation commands.
    bibtex : str
        The BibTeX entries that it cites.

    Notes
    -----
    The JSON has these keys.

    `text`, `bibtex`
        The two attributes.
    """

    text: str
    bibtex: str

    def entries(self) -> dict[str, Any]:
        """Return the keys of the JSON, with their values."""
        return {"text": self.text, "bibtex": self.bibtex}

    def blocks(self) -> list[Block]:
        """Return what is printed: the paragraph, its BibTeX entries, and any warnings."""
        wrapped_text = str(Paragraph(self.text))
        return [Verbatim(wrapped_text), Verbatim(self.bibtex), *warning_blocks(self.warnings)]
