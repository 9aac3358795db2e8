# Every code of a finding, by the stage that finds it. findings.py describes the fields.
# After a change, run `python docs/troubleshooting.py`.
set-up:
  low-coverage:
    cause: >-
      With this n and p, the correction's intervals miss 68.3% by over 2 points. Only a run
      that samples says so.
    advice: >-
      `correction: matched` makes it 68.3%; `hartlap-like coverage` measures both for this
      analysis.
    see: corrections.md
  counted-k:
    cause: >-
      Priors or other likelihoods share the parameters, and n is small enough for that to
      move a coverage by over half a point. A narrow flat prior cannot be seen at set-up,
      but `check` finds it.
    advice: "Set n_params to the effective k: `hartlap-like calibrate` finds it."
    see: priors.md
  data-among-simulations:
    cause: The data's noise is then part of the covariance.
    advice: >-
      The corrections take the two as independent: leave that simulation out, with exclude_sims.
  failed-simulation:
    cause: >-
      A value beyond all chance, such as −999, inflates the covariance. `check` lists all
      outliers.
    advice: If it failed, name it in exclude_sims.
  two-populations:
    cause: The files of a glob fall into groups with unlike means, such as two galactic caps.
    advice: Narrow the glob to one sample.
  shared-seeds:
    cause: >-
      Simulations whose names or labels share a number are correlated, as the lines of sight of one
      box are. They count for less than n, so the correction is too weak.
    advice: Keep one simulation of each seed, or give their means if the data are such a mean.
  undeclared-resamples:
    cause: >-
      Jackknife vectors scatter far less than the data, so as simulations of N regions they give
      errors that are about √N times too small.
    advice: >-
      If they are, give `resampling: jackknife`, or `resampling: bootstrap` with n_regions. If the
      data are the mean of real simulations, give `data: mean`.
    see: corrections.md#jackknife-and-bootstrap-covariances
  empty-regions:
    cause: Some jackknife vectors equal the data or each other, as if a region lay in a mask.
    advice: They are left out, and do not count in n.
    see: corrections.md#jackknife-and-bootstrap-covariances
    handled: true
  excluded-regions:
    cause: "`exclude_sims` names a jackknife vector that is not that of an empty region."
    advice: If such a region is merely unusual, keep it, or the errors will be too small.
    see: corrections.md#jackknife-and-bootstrap-covariances
  maybe-sd:
    cause: A file with one value for each bin has a name such as errors.txt.
    advice: "Write the source as {sd: SOURCE}, or as {variance: SOURCE} if they are variances."
    see: ../reference/files.md#covariances
  maybe-inverse:
    cause: >-
      The file's name, the scale of the data or the simulations suggest that a matrix is an
      inverse.
    advice: If so, invert it.
  one-triangle:
    cause: A Cholesky factor would look the same as half of a symmetric matrix.
    advice: If it is a Cholesky factor L, give L times its transpose instead.
  diagonal-covariance:
    cause: "`n_sims` came with variances alone. Exact variances take `correction: none`."
    advice: "Give the whole matrix; or remove n_sims, and use `correction: none`."
  order-of-ranges:
    cause: "`blocks` names another order than the one that a list of ranges goes by."
    advice: "To be safe, write x_range as {name: [min, max]}."
    see: ../reference/files.md#blocks
  merged-blocks:
    cause: x leaps to another scale inside what a list of ranges takes for one block.
    advice: Give a range for each stretch, or name the blocks with `join`.
  other-binning:
    cause: >-
      The x in the mocks' files is not the option `x`. That is harmless if only the bin centres
      are defined differently.
    advice: Check that data and simulations share one binning.
  several-units:
    cause: >-
      The blocks of x are in different units of one kind, and the model and `x_range` get
      each as it is.
    advice: Unless the model expects that, give x in one unit.
  unknown-regions:
    cause: >-
      `resampling: bootstrap` has no `n_regions`. The trials of `coverage` then overstate
      the coverage too.
    advice: Give n_regions, the number of regions that were resampled.
  resamples:
    cause: Jackknife and bootstrap vectors are not independent simulations.
    advice: Use real simulations, or else many more regions than bins.
  argument-gets-x:
    cause: An `Experiment`'s model has a first argument that is neither `x` nor in `priors`.
    advice: Call it x, or give it its prior.
  noisy-derivatives:
    topic: derivatives
    cause: >-
      Their noise makes up most of the information along some direction.
    advice: "Add seeds: `hartlap-like forecast` says how many."
    see: forecasts.md
  noisy-mean:
    topic: mean
    cause: >-
      The noise of the simulations' mean makes up most of the information on its amplitude.
    advice: Add simulations, or give a smooth template.
    see: models.md
  noisy-model:
    topic: mean
    cause: >-
      The noise of a marginalised mean grows with its amplitude, which is fitted without the model
      if that is a function or a theory.
    advice: If the amplitude is far from that guess, give it a Gaussian prior.
    see: models.md
  other-centre:
    cause: >-
      The simulations of the derivatives lie about another point than the mean of `simulations`,
      or than `known_mean`. Those are at another cosmology, or hold only the noise.
    advice: Check that the covariance suits the fiducial point.
    see: forecasts.md#the-centre-of-the-model
  equal-seeds:
    cause: One side of a derivative has a single vector, or copies of one.
    advice: Unless it comes from a theory code, give each seed's own vector.
  averaged-seeds:
    cause: A derivative has several correlated files for each seed, such as its lines of sight.
    advice: Do nothing, unless the glob has caught files that you did not mean.
    see: ../reference/files.md#pairing-rows
  paired-by-index:
    cause: One data frame has the default index, and the other has the same numbers shuffled.
    advice: If they are in one order already, reset the index of both.
    see: ../reference/files.md#pairing-rows
  rows-without-vectors:
    cause: Some rows of a suite's table have no file.
    advice: Add their files, unless you mean to use only part of the suite.
  paired-by-order:
    cause: >-
      Two sets have no labels in common, as when a suite's files have no numbers, or one of two
      data frames has had its index reset.
    advice: Check that both are in one order, or number them.
  unused-correction:
    cause: An `Experiment` with an emulator was given a `correction`.
    advice: Leave it out.
  unused-column:
    cause: A column of the suite's table varies, and is no parameter of the run.
    advice: If that is meant, choose the others with `columns`.
    see: emulators.md
  beyond-nodes:
    cause: The emulator must extrapolate over more than a tenth of a prior.
    advice: Narrow the priors to that range.
    see: emulators.md
  no-cross-term:
    cause: The suite varies one parameter at a time.
    advice: To test that, give a suite that varies all parameters at once.
    see: emulators.md
  few-values:
    topic: nodes
    cause: The suite is a coarse grid, on which the emulator's curve cannot be tested.
    advice: Use 5 values or more.
    see: emulators.md
  repeated-nodes:
    topic: nodes
    cause: >-
      Rows of the suite nearly repeat their parameters. Each then tests the emulator on a point that
      it has seen.
    advice: If they are realisations of one node, give them exactly the same values.
    see: emulators.md
  blocks-or-realisations:
    topic: nodes
    cause: Without data, the second axis of a suite's array may hold multipoles or realisations.
    advice: If those are realisations, give any `data` of the right length.
    see: emulators.md
  noisy-nodes:
    topic: nodes
    cause: The nodes scatter as the unscaled simulations do, and `noise` says that they are quieter.
    advice: If a node has the volume of one of those, leave out `noise`.
    see: emulators.md
  nothing-learnt:
    topic: nodes
    cause: >-
      The nodes show no effect of the parameters, as when two tables are in different orders.
    advice: Check that the rows of params and the vectors are in one order.
    see: emulators.md
  unlike-nodes:
    cause: The data lie far outside the cloud of the suite's vectors.
    advice: Check their units, bins and noise.
    see: emulators.md
  quiet-nodes:
    cause: The nodes scatter less than the option `noise` says.
    advice: >-
      Nodes from a theory code, or with one seed, have `noise: 0`. Simulations of a smaller
      volume than the data's need covariance_scale.
    see: emulators.md
  withheld-parameter:
    cause: The likelihood claims a parameter, so a theory such as CLASS never gets it.
    advice: >-
      If they are the likelihood's alone, declare them in its class's `params`, or give it
      a `prefix`.
    see: models.md#parameters-that-the-likelihood-and-a-theory-both-need
  wrapped-disagrees:
    cause: >-
      The wrapped object shows another `n_sims` or `n_bins`, or a Hartlap factor other than
      `already_applied`. Names are only hints, so the run goes on.
    advice: Read its code, and correct the option.
    see: existing-likelihoods.md
  own-logp:
    cause: Studies take the plain ln L, without what a subclass adds.
    advice: Move any penalty to the `prior` block, where it counts.
  stale-chi2:
    cause: "`post` adds a likelihood under a new name, so `raw_chi2` may be another's."
    advice: To recompute it, list it under `params` in both `remove` and `add`.
  repeating-prior:
    cause: >-
      scipy's `vonmises` has a peak in every period and no bounds, so it is no proper prior.
      Cobaya's own samplers take it as it is, and can wander from one period to the next.
    advice: Use `vonmises_line` with the same arguments, and make the parameter periodic.
    see: priors.md#which-priors-are-accepted
sampling:
  ambiguous-root:
    cause: >-
      getdist looks for `ROOT.txt` and `ROOT_1.txt` before `ROOT.1.txt`, and Cobaya takes
      `ROOT_1.txt` too. `compare` and `reweight` read the right files.
    advice: Move one of them to another folder, or choose another `output`.
    see: ../reference/sampler.md#roots-with-like-names
  spaced-name:
    cause: >-
      Cobaya splits a chain's header at every space, so its `load_samples`, `post` and
      `minimize` fail. getdist, `compare` and `reweight` open the chain.
    advice: Rename that likelihood or prior.
    see: ../reference/sampler.md#names-in-a-chain
  earlier-minimum:
    cause: >-
      Cobaya's `minimize` wrote it before the input changed, and getdist would take it for the
      best fit of the new chain.
    advice: Delete it, unless you still need it.
    handled: true
  not-converged:
    cause: "`max_steps` came first. If burn-in had not ended, there is no chain yet."
    advice: Raise max_steps, and resume.
  stuck-walkers:
    cause: Those walkers have not moved for at least 200 steps.
    advice: >-
      Look for a spike, a separate mode or noise in the likelihood, and start from a `ref`
      near the peak. If a parameter spans decades, give it a loguniform prior.
  moved-walkers:
    cause: In burn-in they stayed over 20 + 2d below the median ln P.
    advice: Do nothing, unless you expect a mode there.
    handled: true
  unmixed-walkers:
    cause: They sit in separate modes, or on a very thin ridge.
    advice: Reparameterise, or sample each mode under its own prior.
  late-burn-in:
    cause: The chain drifted after all. Its rows move to `ROOT.N.burn_in_1`.
    advice: The rows so far are set aside, and burn-in goes on.
    handled: true
  collapsed-walkers:
    cause: >-
      The walkers have collapsed onto a line or a plane, or the posterior is under 10⁻⁸ as
      thick as it is long. Its rows are set aside.
    advice: Give each `ref` a width, and reparameterise a very thin ridge.
  surrogate-relearnt:
    cause: >-
      The chain met a part of the posterior that the surrogate had missed, so its rows visited
      that too rarely. They move to `ROOT.N.burn_in_1`.
    advice: It has learnt that now, and the rows so far are set aside.
    handled: true
  surrogate-dropped:
    cause: >-
      The posterior has mass that the surrogate lacks, or is too rough to learn. The chain
      stays exact, but takes more calls.
    advice: Look for noise or jumps in the theory.
  surrogate-inaccurate:
    cause: >-
      With `exact: false`, the surrogate must pass a test on new calls before its rows are used. A
      noisy theory, a funnel, or a derived parameter that jumps or has no value can prevent that.
    advice: The run goes on with the exact chain, whose calls a lower `ess` would reduce.
    see: slow-theories.md
  slow-calls:
    cause: >-
      The surrogate is turned on only by a `speed` below 100 calls per second, and the plain moves
      take 4 to 20 times its calls.
    advice: >-
      Start again with `surrogate: true`, which saves most calls, or with `exact: false`, which
      needs a few hundred.
    see: slow-theories.md
    handled: true
  several-modes:
    cause: >-
      Only the modes that a fit reached are sampled. A suspected mode can get a run with its
      own `ref` and prior.
    advice: "One with a small basin may be missed: compare seeds."
  no-mode:
    cause: The likelihood was zero wherever a fit began.
    advice: Set `ref` where the model works.
  correlated-rows:
    cause: Walkers stuck for a while, and getdist cannot see that.
    advice: Trust the ESS in the log and in the .checkpoint file.
  idle-ranks:
    cause: There are more jobs or MPI ranks than walkers that move at a time.
    advice: Use fewer ranks, or more walkers.
    see: parallel.md#how-many-ranks
    handled: true
  fresh-processes:
    cause: >-
      Forked processes hung, died or gave other values, as they do once JAX or OpenMP has started
      its threads.
    advice: Fresh processes reproduce the model, so the run goes on with those.
    see: parallel.md#how-the-processes-start
    handled: true
  stray-value:
    cause: >-
      Two processes gave different values at one point, and repeats did not confirm it. The
      model fails at random, depends on its earlier calls, or shares a scratch file among processes.
    advice: Give each process its own scratch files, or compare with a run on one process.
    see: parallel.md#every-process-is-checked
study:
  unconverged-fit:
    cause: >-
      The fit ran out of model calls; or the model jumps, or its numerical noise swamps the
      derivatives; or the curvature of other likelihoods kept changing on the way.
    advice: Until it does, its chi2 is only an upper limit.
  failed-check:
    cause: One of the tests of `check`, which marks it with `!!`.
    advice: Follow the recommendation.
    see: checking.md
  no-k:
    cause: "`n_params` has no effect under this correction."
    advice: "For calibrated errors, also set `correction: matched`."
  noisy-forecast:
    cause: Noise makes up over 40% of the usual information.
    advice: Quote only the intervals, and add seeds.
    see: forecasts.md
  numerical-noise:
    cause: >-
      The noise of a theory code is in its derivatives, where it passes for information. Larger
      steps would leave the prior, or meet the model's curvature.
    advice: >-
      Those errors are only lower bounds. Raise the code's accuracy settings, or fix a parameter
      that is nearly degenerate with them.
    see: forecasts.md
  compressed-forecast:
    cause: "`forecast` had too few simulations for the bins."
    advice: Quote them as upper bounds, or add simulations.
  undefined-derived:
    cause: A derived parameter is NaN or infinite at the truth, or in some rows of the chain.
    advice: So it has no figures. Define it wherever the posterior reaches.
  no-gradient:
    cause: A derived parameter is constant or undefined, or turns, near the fiducial point.
    advice: So it has no forecast. Choose another --fiducial, or sample the posterior.
  attained-only:
    cause: "`forecast` cannot separate the error of a learnt model from the data's noise."
    advice: So only the attained errors are known.
  not-gaussian:
    cause: The simulations themselves contradict the F distribution, or the Gaussian trials.
    advice: Trust the rank, which can show no p-value below 1/(n + 1).
  rank-only:
    cause: A null test has no more simulations than bins.
    advice: The rank holds, but can show no p-value below 1/(n + 1).
  approximate-null-test:
    cause: >-
      The covariance of a null test is from resamples, has an extra part, or holds the error
      of a learnt model.
    advice: Quote the p-value as approximate.
  unshared-simulations:
    cause: Null tests exclude different simulations, or some of their files are missing.
    advice: If one failed in a test, consider naming it in exclude_sims for all.
    see: null-tests.md#many-tests
  too-good:
    cause: The χ² of a null test is smaller than chance allows.
    advice: >-
      The simulations may overstate the noise, or something may have been fitted to these
      data.
  look-elsewhere:
    cause: The null leaves a parameter without effect.
    advice: Give trials.
    see: significance.md#when-to-simulate-the-null
  approximate-p-value:
    cause: The F distribution does not hold, for the reasons that are printed.
    advice: Give trials to simulate the null.
    see: significance.md#when-to-simulate-the-null
  surrogate-rows:
    cause: >-
      A run with `exact: false` tests its surrogate for the posterior that it samples. New weights
      that widen that posterior much lean on tails where the surrogate is less certain.
    advice: For a final result, run the sampler with the new correction.
    see: slow-theories.md
  model-not-learnt:
    cause: >-
      A regression cannot follow a model that is noisy, that jumps, or that has a narrow feature
      which moves far across the region of the trials.
    advice: If that is too slow, use fewer trials, narrower priors or --linearise.
    see: slow-theories.md
  crowded-nodes:
    cause: The nodes lie near the centre of the prior, so they say little of its outer parts.
    advice: Trust the rates only where there are trials, or narrow the priors to the nodes.
    see: emulators.md
  poorly-sampled:
    cause: The posterior of those trials is far from Gaussian, so their intervals are rough.
    advice: "It is far from Gaussian: try --linearise, or other priors."
  failed-fits:
    cause: >-
      A mock lacks a number, the model has failed on it, or its posterior could not be integrated.
    advice: >-
      Such mocks are seldom typical, so find out why. `hartlap-like fit-mocks` gives each reason.
    see: mocks.md#when-a-fit-fails
  biased-fits:
    cause: >-
      The mean of the mocks' estimates lies over 0.2 errors from the truth that you gave, and beyond
      chance. The model misdescribes the mocks, or priors or other data pull the fits.
    advice: Mend the model, cut the bins that it misses, or add the bias to your error.
    see: mocks.md#read-the-result
  errors-too-small:
    cause: The mocks' estimates scatter by over 1.05 times their errors, and beyond chance.
    advice: >-
      With simulations, use `correction: matched`. Otherwise the covariance is too small for these
      mocks.
    see: mocks.md#read-the-result
  missed-truth:
    cause: >-
      The intervals miss the truth too often, although neither a bias nor small errors explain it.
      The truth may lie near the edge of a prior, or the posterior may be skewed.
    advice: Look at the pulls in the figure, and widen a prior whose edge is near the truth.
    see: mocks.md#read-the-result
  prior-volume:
    cause: >-
      The posterior means lie over 0.2 errors to one side of the best fits. A curved model, or the
      edge of a prior, gives more room on that side.
    advice: Quote the best fit beside the mean, and try other priors with `hartlap-like shifts`.
    see: mocks.md#read-the-result
  mocks-fit-poorly:
    cause: The mocks' mean χ² is over 1.1 times what it should be, and beyond chance.
    advice: The covariance is too small for these mocks, or the model misses their mean.
    see: mocks.md#read-the-result
  mocks-fit-too-well:
    cause: >-
      The mocks' mean χ² is too low by a factor of over 1.1, and beyond chance. They may have made
      the covariance or have a larger volume than the data, or the covariance is too large.
    advice: Their scatter then makes the errors look safer, and the shifts rarer, than they are.
    see: mocks.md#read-the-result
  mocks-shift:
    cause: >-
      A variant moves the mocks by over 0.2 errors on average. The p-value leaves that part of the
      data's shift out.
    advice: Run `hartlap-like fit-mocks` on both with --truth, to see which.
    see: shifts.md#read-the-result
  profile-branches:
    cause: A profile has a further minimum within 3σ of the best fit.
    advice: The thresholds assume one minimum, so measure them with --trials.
    see: profiles.md#several-minima
  rough-profile:
    cause: A slow theory could not be learnt well enough along the curves, within the budget.
    advice: An error e in chi2 moves a 68.3% end by about e/2 errors. Turn --surrogate off to avoid it.
    see: profiles.md#with-a-slow-theory
  hidden-in-profile:
    cause: >-
      Along a profile, the data cease to see a parameter, as they do a signal's position where its
      amplitude is zero. Noise can then be fitted anywhere.
    advice: The intervals may be far too narrow, so measure them with --trials.
    see: profiles.md#read-the-result
  flat-profile:
    cause: A parameter's 68.3% interval reaches from one bound to the other.
    advice: Do not quote them as limits from the data.
    see: profiles.md#priors-and-bounds
  profile-unlike-posterior:
    cause: >-
      The posterior's mean, or an end of its 68.3% interval, is over 0.5 sd from the profile's.
    advice: The priors or their volume move it, unless the chain is of another analysis. Quote both.
    see: profiles.md#compare-with-the-posterior
  untestable-shift:
    cause: >-
      A variant gives the same estimates as the baseline in every mock, as it does if it changes
      only the data.
    advice: Give it the mocks that were measured as its data were.
    see: shifts.md#limits
  data-unlike-mocks:
    cause: >-
      The mocks were made at other parameters than the data have. The pull of a prior, or the
      curvature of a model, is then not the same for both.
    advice: A small p-value may only show that difference. Use mocks nearer to the best fit.
    see: shifts.md#limits
  truth-on-edge:
    cause: No equal-tailed interval can hold a truth on the edge of a prior.
    advice: Give another --truth, or widen the prior if that is physical.
  mocks-fit-elsewhere:
    cause: >-
      `coverage` draws from your own mocks, and the fit to their mean lies over 0.3 errors from
      the truth. The model is biased, or a prior or other data pull the fit.
    advice: Find the cause before you trust the coverage.
    see: checking.md#test-on-your-own-mocks
  hard-cut:
    cause: "`coverage` takes an external prior or someone else's likelihood as Gaussian."
    advice: Give it as the bounds of a parameter's prior, or move --truth.
  noisy-reference:
    cause: >-
      Trials that compress take the analysis's noisy covariance as the truth. A compressed
      analysis has no such trouble.
    advice: "`compress` prints the widths to expect."
  degenerate:
    cause: At the fiducial point these parameters are degenerate.
    advice: Fix one, or move the fiducial point.
  far-fiducial:
    cause: The summaries were chosen where the model has other derivatives.
    advice: Leave out --fiducial, or give the one that is printed.
  false-mode:
    cause: The summaries allow a point that the full data rule out.
    advice: Narrow the priors to leave it out.
  poor-fit:
    cause: The model misses the data, in all their bins or in one block.
    advice: Check the model and the priors, or cut the bins that it misses.
  dependent-rough-covariance:
    cause: >-
      The rough covariance seems to come from the same simulations. An analytic one is safe.
    advice: Do not use them if it does.
  uncertain-weights:
    cause: Few rows carry the reweighted tails.
    advice: Sample this posterior directly.
    see: finished-chains.md#when-reweighting-cannot-be-trusted
  short-chain:
    cause: The chain has under 1000 effective samples.
    advice: Run it longer, or sample it directly if it was reweighted.
  unknown-burn-in:
    cause: The chain is from `post`, and the files of the run before it were moved.
    advice: If that run was Cobaya's mcmc, give 0.3 as --burn-in, and otherwise 0.
  tempered:
    cause: The chain is tempered.
    advice: Do nothing if enough effective samples are left.
  unknown-convergence:
    cause: >-
      `report` reads convergence from the checkpoint of our sampler or of Cobaya's `mcmc`. Another
      sampler made this chain, or the file was not kept.
    advice: Make sure of it from the sampler's own log.
  no-analysis:
    cause: A run was sampled from Python, or its input names files or modules that are not found.
    advice: Go to the folder in which it ran, or give its analysis with the root as --chain.
    see: reports.md#what-to-give-it
  changed-analysis:
    cause: >-
      The data, the simulations, the model or the priors are no longer those of the chain. Another
      release may also learn an emulator differently.
    advice: >-
      So nothing else was checked. Restore the files and the software of the run, or sample anew.
    see: reports.md#what-to-give-it
  other-analysis:
    cause: A result that `report` was given was made for another analysis, or does not say for which.
    advice: Run that study again on this analysis.
    see: reports.md#add-further-studies
  failed-study:
    cause: The numbers of a result that `report` was given show a fault.
    advice: Find its cause before you quote the intervals.
    see: reports.md#add-further-studies
  unchecked:
    cause: "`report` could not make a check, for the reason that it gives."
    advice: Make sure of that in another way.
    see: reports.md#read-the-verdict
