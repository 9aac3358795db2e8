"""Find the numbers in labels such as "xi_c3_ph0", by which simulations are told apart."""

import re
from collections.abc import Sequence


def numbers_in(label: str) -> tuple[int, ...]:
    """Return the whole numbers in a label, from left to right."""
    return tuple(map(int, re.findall(r"\d+", label)))


def number_columns(labels: Sequence[str]) -> list[tuple[int, ...]]:
    """Return each number that changes from label to label, with its value in all of them.

    A number that repeats another in every label is left out. There are none unless every label
    holds equally many. Of a single label, every distinct number counts.

    >>> number_columns(["3/xi_c3_ph0_los1", "4/xi_c4_ph0_los0"])
    [(3, 4), (1, 0)]
    """
    numbers = list(map(numbers_in, labels))
    if len(set(map(len, numbers))) != 1:
        return []
    columns = dict.fromkeys(zip(*numbers, strict=True))
    return [column for column in columns if len(set(column)) > 1 or len(column) == 1]


def main_numbers(labels: Sequence[str]) -> Sequence[int] | None:
    """Return the number in each label that tells most of them apart, if they have any."""
    return max(number_columns(labels), key=lambda column: len(set(column)), default=None)
