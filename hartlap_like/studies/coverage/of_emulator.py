"""The steps of `coverage` for an emulator."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...errors import InputError, listing
from ...findings import Finding, collect
from ..subject import Subject
from ..trials.sharing import in_batches
from .held_out import FOLDS, HeldOut
from .held_out_result import HeldOutResult, Recovered
from .intervals import POOR

_MANY_POOR = 0.05  # of the trials


def emulator_in(subject: Subject) -> str | None:
    """The likelihood that is meant, if that has an emulator."""
    experiments = subject.posterior.experiments
    names = [name for name in subject.choice_among(experiments) if experiments[name].emulator]
    if len(names) > 1:
        raise InputError(f"choose one of the emulators {listing(names)} with --likelihood.")
    return names[0] if names else None


def held_out_coverage(
    subject: Subject, work: HeldOut, jobs: int, figure_file: Path | None
) -> HeldOutResult:
    """Run the trials."""
    experiment, emulator = work.experiment, work.emulator
    batches = in_batches(
        HeldOut.run,
        work,
        len(work.nodes),
        label="coverage",
        n_bins=0,  # on one thread, as the likelihood itself is trained
        jobs=jobs,
        identity=(work.seed, work.n_nodes, work.nodes.tobytes(), experiment.params),
    )
    trials = [trial for batch in batches for trial in batch]
    analyses = {
        name: Recovered(
            np.array([trial[name].below[0] for trial in trials]),
            np.array([trial[name].estimates for trial in trials])[:, 0],
        )
        for name in trials[0]
        if all(name in trial for trial in trials)
    }
    poor = np.mean([trial["emulator"].method == POOR for trial in trials])
    if poor > _MANY_POOR:
        text = f"{poor:.0%} of the posteriors were poorly sampled, so the figures may be too low."
        collect([Finding("poorly-sampled", text, "Take the coverage as a lower limit.")])
    n_nodes = work.n_nodes or int(np.count_nonzero(work.folds))
    return HeldOutResult(
        n_nodes=n_nodes,
        n_bins=emulator.suite.vectors.shape[1],
        params=experiment.params,
        logarithms=experiment.prior.are("loguniform", "reciprocal").tolist(),
        truths=work.truths,
        analyses=analyses,
        notes=list(_notes(subject, work, n_nodes, usual="usual" in analyses)),
        figure_file=figure_file,
    )


def _notes(subject: Subject, work: HeldOut, n_nodes: int, *, usual: bool) -> Iterator[str]:
    experiment, noise = work.experiment, work.emulator.suite.noise
    yield (
        f"Each took a node as the data, in {FOLDS} folds, with an emulator that had learnt from "
        f"{n_nodes} other nodes."
    )
    if noise < 1:
        yield (
            f"The {len(set(work.nodes))} nodes got the noise that they lack anew each time, so the "
            "errors below leave out the luck of those nodes."
        )
    if noise > 1:
        yield "The nodes are noisier than the data, so their coverage is lower than the data's."
    if fixed := list(experiment.parameters.fixed):
        yield f"{listing(fixed)} was fixed at each node's value."
    posterior = subject.posterior
    given = dict(zip(posterior.prior.names, posterior.prior.distributions, strict=True))
    if uniform := [name for name in experiment.params if not given.get(name)]:
        yield f"{listing(uniform)} has no prior of its own, and got a uniform one over the nodes."
    if not posterior.has_one_term:
        yield "Other likelihoods and external priors took no part."
    if usual:
        yield "The usual analysis fits a polynomial to every bin, and applies Hartlap's factor."
