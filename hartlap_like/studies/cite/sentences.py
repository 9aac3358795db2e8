"""The methods of an analysis, as a paragraph of LaTeX."""

from collections.abc import Iterable, Iterator

from ...stats.corrections import correction_named
from ...stats.covariance import bootstrap_n
from ...stats.forms import Gaussian
from ..methods import EmulatorMethods, LikelihoodMethods, Methods, OurSampler

_ESCAPES = {character: f"\\{character}" for character in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
}
_ROWS = {
    None: "simulations",
    "jackknife": "delete-one jackknife resamples",
    "bootstrap": "bootstrap resamples",
}
_MOVES = {
    "de": r"differential-evolution moves \citep{terBraak2006}",
    "stretch": r"stretch moves \citep{Goodman2010}",
    "student_t": "independent proposals from fitted Student-$t$ densities",
    "learned_t": "independent proposals from fitted Student-$t$ densities",
}


def paragraph(methods: Methods) -> str:
    """Each likelihood, then the sampler, then the software."""
    sentences = []
    for name, each in methods.likelihoods.items():
        if isinstance(each, EmulatorMethods):
            first, *rest = _emulator(each)
        else:
            first, *rest = *_covariance(each), *_correction(each), *_amplitudes(each)
        if len(methods.likelihoods) > 1:
            first = f"In the likelihood {_code(name)}, {first[0].lower()}{first[1:]}"
        sentences += [first, *rest]
    return " ".join([*sentences, *_sampler(methods), *_software(methods)])


def _emulator(each: EmulatorMethods) -> Iterator[str]:
    yield (
        f"The {'logarithms of the ' * each.log}{each.n_bins} bins were reduced to "
        f"{_counted(each.n_summaries, 'linear combination')}, whose dependence on "
        f"{_counted(each.n_params, 'parameter')} was learnt from {each.n_nodes} simulations by "
        f"Bayesian polynomial regression {_citing(['MacKay1992', 'Conti2010'])}."
    )
    yield "The combinations were chosen with the same simulations, and cross-fitted."
    if each.alone:
        yield "Their covariance came from the scatter of those simulations about the regression."
    elif each.n_sims:
        yield f"The covariance of the data came from {each.n_sims} further simulations."
    else:
        yield "The covariance of the data was taken as exact."
    form = each.form
    kind = "Gaussian" if isinstance(form, Gaussian) else f"Student-$t$ with ${form.dof:.0f}$"
    yield (
        f"The likelihood was a {kind}{' degrees of freedom' * (kind != 'Gaussian')}, and its "
        "covariance included the error of the regression at each point."
    )
    if each.n_marginalised:
        yield f"It was marginalised over {_counted(each.n_marginalised, 'linear amplitude')}."


def _covariance(each: LikelihoodMethods) -> Iterator[str]:
    kind = ("summary", "summaries") if each.projected else ("bin", "bins")
    data = f"$p = {each.p}$ {kind[each.p != 1]}"
    if compression := each.compression:
        yield (
            f"The {each.n_bins} bins were reduced to {data} by score compression "
            f"{_citing(['Heavens2000', 'Alsing2018'])}."
        )
        if compression.n_aside:
            shrunk = f", estimated by shrinkage {_citing(['Ledoit2004'])}" * compression.ledoit_wolf
            yield (
                f"Its weights came from an approximate covariance{shrunk}, for which "
                f"{compression.n_aside} simulations were set aside."
            )
    elif each.projected:
        yield f"The {each.n_bins} bins were projected linearly on {data}."
    subject = f"The covariance of the {kind[each.p != 1] if each.projected else data}"
    if each.n_sims is None:
        yield f"{subject} was taken as exact."
    else:
        further = "further " * bool(compression and compression.n_aside)
        about = ", about their known mean" * each.known_mean
        yield (
            f"{subject} was estimated from ${'n = ' * (not each.n_regions)}{each.n_sims}$ {further}"
            f"{_ROWS[each.resampling]}{about}."
        )
    if each.n_sims and each.n_regions:
        worth = _number(bootstrap_n(each.n_regions, each.n_sims, each.p))
        yield (
            f"They were drawn from $N = {each.n_regions}$ regions. So we multiplied their "
            f"covariance by $N/(N - 1)$, and counted them as $n = {worth}$ simulations."
        )
    if each.scale != 1:
        yield f"It was rescaled by a factor of ${_number(each.scale)}$."


def _correction(each: LikelihoodMethods) -> Iterator[str]:
    form, sources = each.form, correction_named(each.correction).references
    if each.n_sims is None or each.correction == "none":
        noise = ", with no correction for the noise of the covariance" * (each.n_sims is not None)
        yield f"We used a Gaussian likelihood for {_fitted(each)}{noise}."
    elif isinstance(form, Gaussian):
        yield (
            f"To allow for its noise, we multiplied the inverse covariance by "
            f"${_number(form.factor)}$ {_citing(sources)} in a Gaussian likelihood for "
            f"{_fitted(each)}."
        )
    else:
        yield (
            f"To allow for its noise, we {'started from' if each.extra_covariance else 'used'} the "
            rf"Student-$t$ likelihood $\ln L = -(m/2) \ln(1 + \chi^2/{round(form.dof, 2)})$ with "
            f"$m = {_number(form.exponent)}${f' {_citing(sources)}' * bool(sources)}, for "
            f"{_fitted(each)}."
        )
    if each.correction == "matched":
        yield from _matched(each)
    if each.extra_covariance:
        where = "" if isinstance(form, Gaussian) else " to each Gaussian of its scale mixture"
        yield f"A further covariance, which is known exactly, was added uncorrected{where}."
    if each.resampling and each.correction != "none":
        yield "Since resamples are not independent, the correction is approximate."


def _matched(each: LikelihoodMethods) -> Iterator[str]:
    q, regions = each.region_dims, "intervals" if each.region_dims == 1 else "regions"
    yield (
        f"This exponent, $m = n - p + 2k - {q}{' + 1' * each.known_mean}$, is the "
        f"{_code('matched')} correction of {_code('hartlap_like')}, which is chosen so that "
        f"credible {regions} of {_counted(q, 'parameter')} have their nominal frequentist coverage."
    )
    if each.k != each.counted:
        yield (
            "The effective number stands for what these data constrain beyond the other "
            "information. Its use is an approximation that has been checked by simulation only."
        )
    else:
        yield (
            "That is exact for a linear model, flat priors, a single likelihood and independent "
            "Gaussian simulations, and approximate otherwise."
        )


def _fitted(each: LikelihoodMethods) -> str:
    if each.k == each.counted:
        return f"$k = {each.counted}$ fitted parameter{'s' * (each.counted != 1)}"
    return (
        f"{_counted(each.counted, 'fitted parameter')} with an effective number of "
        f"$k = {_number(each.k)}$"
    )


def _amplitudes(each: LikelihoodMethods) -> Iterator[str]:
    if count := each.n_marginalised:
        yield (
            f"Of the fitted parameters, {_counted(count, 'linear amplitude')} "
            f"{'was' if count == 1 else 'were'} then marginalised analytically."
        )


def _sampler(methods: Methods) -> Iterator[str]:
    if isinstance(sampler := methods.sampler, OurSampler):
        emcee = f"an ensemble sampler built on {_code('emcee')} {_citing(['ForemanMackey:2012ig'])}"
        if sampler.surrogate:
            yield (
                f"We sampled the posterior with {emcee}, by delayed acceptance "
                f"{_citing(['Liu2001', 'Christen2005'])}: a surrogate made the proposals, and the "
                "true posterior accepted or rejected them."
            )
        else:
            moves = _listed(dict.fromkeys(map(_MOVES.__getitem__, sampler.moves)))
            yield f"We sampled the posterior with {emcee}, using {moves}."
    elif sampler:
        yield f"We explored the posterior with {_named(*sampler)}."


def _software(methods: Methods) -> Iterator[str]:
    names = [f"version {methods.version} of {_named('hartlap_like', ['hartlap_like'])}"]
    names += [_named("Cobaya", ["Torrado:2020dgo"])] * methods.in_cobaya
    names += [_named(name, entries) for name, entries in methods.components.items()]
    names += [_named("GetDist", ["Lewis:2019xzd"])] * methods.in_getdist
    yield f"The analysis used {_listed(names)}."


def _named(name: str, keys: Iterable[str]) -> str:
    return f"{_code(name)} {_citing(keys)}" if keys else _code(name)


def _citing(keys: Iterable[str]) -> str:
    return rf"\citep{{{','.join(keys)}}}"


def _code(name: str) -> str:
    """A user's name stays text, whatever characters it has."""
    return rf"\texttt{{{''.join(_ESCAPES.get(each, each) for each in name)}}}"


def _counted(count: int, noun: str) -> str:
    return f"one {noun}" if count == 1 else f"{count} {noun}s"


def _listed(items: Iterable[str]) -> str:
    *first, last = items
    return f"{', '.join(first)} and {last}" if first else last


def _number(value: float) -> str:
    """To four digits, but a large one whole and a small one with a power of ten."""
    digits, _, power = (f"{value:.0f}" if value >= 1000 else f"{value:.4g}").partition("e")
    return rf"{digits} \times 10^{{{int(power)}}}" if power else digits
