"""The references of the package and of its manual, which are all in references.bib."""

import re
from functools import cache
from importlib import resources

# An entry runs from "@type{key," to the next line that starts with "@". The group is its key.
_ENTRY = re.compile(r"^[ \t]*@\w+\s*\{\s*([^,\s]+)\s*,.*?(?=^[ \t]*@|\Z)", re.MULTILINE | re.DOTALL)


def entries_in(bibtex: str) -> dict[str, str]:
    r"""Return the text of each BibTeX entry, by its key.

    >>> entries_in("% Two works.\n@book{a, year = 1}\n\n@misc{b,\n year = 2\n}\n")
    {'a': '@book{a, year = 1}', 'b': '@misc{b,\n year = 2\n}'}
    """
    return {match[1]: match[0].strip() for match in _ENTRY.finditer(bibtex)}


@cache
def references() -> dict[str, str]:
    """Return the text of each entry in the package's references.bib, by its key."""
    path = resources.files(__package__).joinpath("references.bib")
    return entries_in(path.read_text("utf-8"))


def cited_in(latex: str) -> list[str]:
    r"""Return the keys that a LaTeX text cites, in the order in which they first appear.

    >>> cited_in(r"as \citet{b} did \citep{a, b}")
    ['b', 'a']
    """
    citations = re.findall(r"\\cite[a-z]*\{([^}]*)\}", latex)
    keys = [key.strip() for citation in citations for key in citation.split(",")]
    return list(dict.fromkeys(keys))
