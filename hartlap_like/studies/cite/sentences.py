"""Describe the methods of an analysis in sentences of LaTeX.

A `Methods` holds the facts about an analysis: its likelihoods, sampler, evidence and software.
`citep` turns BibTeX keys into a citation command, `typewriter` sets a name in a typewriter font,
and `join_with_and` joins words with commas and "and".
"""

from collections.abc import Iterable, Iterator

from ...latex import citep, join_with_and, typewriter
from ...surrogate.accuracy import Accuracy
from ..methods import Methods, SamplerMethod
from .grouping import merge_sentences

# These words complete a sentence that begins "We estimated the evidence".
BRIDGE_SAMPLING = (
    f"by bridge sampling {citep(['Meng1996'])} between the chain and new evaluations of the "
    "posterior, with its error from a jackknife"
)
_WORDS_FOR_MOVES = {
    "de": r"differential-evolution moves \citep{terBraak2006}",
    "stretch": r"stretch moves \citep{Goodman2010}",
    "student_t": "independent proposals from fitted Student-$t$ densities",
    "learned_t": "independent proposals from fitted Student-$t$ densities",
}


def describe_analysis(methods: Methods) -> list[str]:
    """Return the sentences on the likelihoods, then on the sampler, and then on the evidence."""
    sentences_by_likelihood = {
        name: list(description.sentences()) for name, description in methods.likelihoods.items()
    }
    return [
        *merge_sentences(sentences_by_likelihood, methods.noun),
        *_describe_sampler(methods),
        *_describe_evidence(methods),
    ]


def describe_software(methods: Methods) -> str:
    """Return the sentence that names and cites the programs."""
    programs = [f"version {methods.version} of {_cite_program('hartlap_like', ['hartlap_like'])}"]
    if methods.uses_cobaya:
        programs.append(_cite_program("Cobaya", ["Torrado:2020dgo"]))
    programs += [_cite_program(name, entries) for name, entries in methods.components.items()]
    if methods.uses_getdist:
        programs.append(_cite_program("GetDist", ["Lewis:2019xzd"]))
    return f"The analysis used {join_with_and(programs)}."


def _describe_sampler(methods: Methods) -> Iterator[str]:
    """Yield the sentence on the sampler, ours or someone else's, if one is known."""
    sampler = methods.sampler
    if sampler is None:
        return
    if not isinstance(sampler, SamplerMethod):
        name, bibtex_entries = sampler
        yield f"We explored the posterior with {_cite_program(name, bibtex_entries)}."
        return
    if not sampler.is_exact:
        yield from _describe_surrogate_rows(sampler.accuracy)
        return
    emcee = f"an ensemble sampler built on {typewriter('emcee')} {citep(['ForemanMackey:2012ig'])}"
    if sampler.has_surrogate:
        yield (
            f"We sampled the posterior with {emcee}, by delayed acceptance "
            f"{citep(['Liu2001', 'Christen2005'])}: a surrogate made the proposals, and the "
            "true posterior accepted or rejected them."
        )
    else:
        distinct_moves = dict.fromkeys(_WORDS_FOR_MOVES[move] for move in sampler.moves)
        yield f"We sampled the posterior with {emcee}, using {join_with_and(distinct_moves)}."


def _describe_surrogate_rows(accuracy: Accuracy | None) -> Iterator[str]:
    """Yield the sentences on samples from a surrogate, with any errors that a run measured."""
    yield (
        "We drew the samples from a surrogate of the posterior, which was learnt from evaluations "
        "of the true posterior and then tested on new ones."
    )
    if accuracy:
        yield (
            rf"We estimate its errors at up to ${accuracy.mean_error:.3f}\sigma$ in a mean, and "
            rf"{100 * accuracy.width_error:.1f}\% in a standard deviation."
        )


def _describe_evidence(methods: Methods) -> Iterator[str]:
    """Yield the sentences on how the evidence was estimated, if a run has given one."""
    if methods.evidence is None:
        return
    if isinstance(methods.sampler, SamplerMethod) and not methods.sampler.is_exact:
        yield "The evidence is the surrogate's integral, corrected by those new evaluations."
    else:
        yield f"We estimated the evidence {BRIDGE_SAMPLING}."
    if methods.evidence.has_replaced_correction:
        yield (
            "A correction that depends on $k$ cannot compare models, so for the evidence it was "
            "replaced by the likelihood that integrates the covariance out "
            f"{citep(['Sellentin2016'])}."
        )
    if not methods.evidence.is_normalised:
        yield r"The evidence leaves out constants of $\ln L$ that cancel in a Bayes factor."


def _cite_program(name: str, bibtex_keys: Iterable[str]) -> str:
    """Return a program's name in LaTeX, with a citation if it has any references."""
    return f"{typewriter(name)} {citep(bibtex_keys)}" if bibtex_keys else typewriter(name)
