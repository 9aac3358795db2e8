"""Join the sentences of several likelihoods or null tests, and say only once what they share."""

from collections.abc import Mapping, Sequence

from ...latex import join_with_and, typewriter
from ...model.description import self_contained_sentence

# A sentence that holds for all likelihoods names them only if there are at most this many.
# Otherwise it counts them, which is shorter.
_MAX_NAMED = 4


def merge_sentences(sentences_by_name: Mapping[str, Sequence[str]], noun: str) -> list[str]:
    """Return each sentence once, in groups that begin by saying for whom they hold.

    A group begins as in "In each of the likelihoods A and B, the covariance ...". The sentences of
    a single likelihood are returned as they are.

    Parameters
    ----------
    sentences_by_name : dict
        The sentences of each likelihood or test, by its name.
    noun : str
        What the text calls each of them: "likelihood" or "test".
    """
    if len(sentences_by_name) == 1:
        (sentences,) = sentences_by_name.values()
        return list(sentences)

    merged = []
    for names, sentences in _group_by_names(sentences_by_name).items():
        subjects = _name_subjects(names, len(sentences_by_name), noun)
        first = sentences[0]
        merged.append(f"In {subjects}, {first[0].lower()}{first[1:]}")
        merged += sentences[1:]
    return merged


def _group_by_names(
    sentences_by_name: Mapping[str, Sequence[str]],
) -> dict[tuple[str, ...], list[str]]:
    """Return the distinct sentences, under the names of all the likelihoods that have them.

    They are ordered by the latest position that they have in any likelihood. Each is reworded, if
    need be, so that it does not lean on the sentence before it.
    """
    names_by_sentence: dict[str, list[str]] = {}
    latest_position: dict[str, int] = {}
    for name, sentences in sentences_by_name.items():
        for position, sentence in enumerate(sentences):
            names_by_sentence.setdefault(sentence, []).append(name)
            latest_position[sentence] = max(position, latest_position.get(sentence, 0))

    groups: dict[tuple[str, ...], list[str]] = {}
    for sentence in sorted(names_by_sentence, key=lambda text: latest_position[text]):
        names = tuple(names_by_sentence[sentence])
        groups.setdefault(names, []).append(self_contained_sentence(sentence))
    return groups


def _name_subjects(names: Sequence[str], n_total: int, noun: str) -> str:
    """Return the words for some of `n_total` likelihoods or tests, such as "the likelihood A"."""
    if len(names) == 1:
        return f"the {noun} {typewriter(names[0])}"
    if len(names) == n_total and n_total > _MAX_NAMED:
        return f"each of the {n_total} {noun}s"
    return f"each of the {noun}s {join_with_and(map(typewriter, names))}"
