"""The methods of an analysis, as a paragraph of LaTeX."""

from collections.abc import Iterable, Iterator

from ...latex import citing, code, listed
from ..methods import Methods, OurSampler

_MOVES = {
    "de": r"differential-evolution moves \citep{terBraak2006}",
    "stretch": r"stretch moves \citep{Goodman2010}",
    "student_t": "independent proposals from fitted Student-$t$ densities",
    "learned_t": "independent proposals from fitted Student-$t$ densities",
}


def paragraph(methods: Methods) -> str:
    """Each likelihood, then the sampler, then the software."""
    sentences = []
    for name, description in methods.likelihoods.items():
        first, *rest = description.sentences()
        if len(methods.likelihoods) > 1:
            first = f"In the likelihood {code(name)}, {first[0].lower()}{first[1:]}"
        sentences += [first, *rest]
    return " ".join([*sentences, *_sampler(methods), *_software(methods)])


def _sampler(methods: Methods) -> Iterator[str]:
    if isinstance(sampler := methods.sampler, OurSampler):
        emcee = f"an ensemble sampler built on {code('emcee')} {citing(['ForemanMackey:2012ig'])}"
        if sampler.surrogate:
            yield (
                f"We sampled the posterior with {emcee}, by delayed acceptance "
                f"{citing(['Liu2001', 'Christen2005'])}: a surrogate made the proposals, and the "
                "true posterior accepted or rejected them."
            )
        else:
            moves = listed(dict.fromkeys(map(_MOVES.__getitem__, sampler.moves)))
            yield f"We sampled the posterior with {emcee}, using {moves}."
    elif sampler:
        yield f"We explored the posterior with {_named(*sampler)}."


def _software(methods: Methods) -> Iterator[str]:
    names = [f"version {methods.version} of {_named('hartlap_like', ['hartlap_like'])}"]
    names += [_named("Cobaya", ["Torrado:2020dgo"])] * methods.in_cobaya
    names += [_named(name, entries) for name, entries in methods.components.items()]
    names += [_named("GetDist", ["Lewis:2019xzd"])] * methods.in_getdist
    yield f"The analysis used {listed(names)}."


def _named(name: str, keys: Iterable[str]) -> str:
    return f"{code(name)} {citing(keys)}" if keys else code(name)
