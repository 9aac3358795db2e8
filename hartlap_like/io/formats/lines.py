"""Tell the lines of a text file that hold something from blank lines and comments."""

from ...errors import InputError
from .dialect import without_comment

_COMMENT_SIGNS = ("#", "%", "!", "//", '"#')
_PADDING = " \t,;\"'\u00a0"  # A line of nothing but these characters is blank.

# A file may have so many characters, and so many more for each value, before it is refused.
_MAX_PROSE_CHARACTERS = 2**21
_MAX_CHARACTERS_PER_VALUE = 400


def has_content(line: str) -> bool:
    """Return whether a line is neither blank nor a comment."""
    if line.lstrip().startswith(_COMMENT_SIGNS):
        return False
    before_comment = line.partition("#")[0]
    return bool(before_comment.strip(_PADDING).strip())


def content_lines(lines: list[str]) -> list[str]:
    """Return the lines that are neither blank nor comments, unchanged."""
    return list(filter(has_content, lines))


def uncommented_content(lines: list[str]) -> list[str]:
    """Return the lines that are neither blank nor comments, without a comment at their end."""
    return list(map(without_comment, content_lines(lines)))


def require_mostly_numbers(n_characters: int, n_values: int) -> None:
    """Refuse a file that has given only `n_values` values in far more text than those need."""
    if n_characters > _MAX_PROSE_CHARACTERS + _MAX_CHARACTERS_PER_VALUE * n_values:
        raise InputError("it is megabytes of comments or blanks. Check that it is the right file.")
