"""The result of `cite`."""

from dataclasses import dataclass
from typing import Any

from ..blocks import Block, Paragraph, Verbatim, warnings_of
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
        return {"text": self.text, "bibtex": self.bibtex}

    def blocks(self) -> list[Block]:
        return [
            Verbatim(str(Paragraph(self.text))),
            Verbatim(self.bibtex),
            *warnings_of(self.warnings),
        ]
