# The cosmology and feedback of one CAMELS simulation, from its galaxy power spectrum.
# The other 999 give both the model and the covariance.
# Set HARTLAP_LIKE_DATA as docs/guides/installing.md says, then: cobaya run yaml/camels.yaml

likelihood:
  hartlap_like.HartlapLikelihood:
    path: ${HARTLAP_LIKE_DATA}/camels
    data: {file: pk_galaxies_IllustrisTNG_LH.npy, rows: [1, 2]}  # Omega_m 0.3026, sigma_8 0.9394
    exclude_sims: [1]
    model:
      emulator:
        params: CosmoAstroSeed_IllustrisTNG_L25n256_LH.txt
        vectors: pk_galaxies_IllustrisTNG_LH.npy
        log: true
        apply: camels_calibration:calibrated
    python_path: yaml

params:  # getdist reads a log-uniform prior only if it has a `loc`
  Omega_m: {prior: {min: 0.1, max: 0.5}, latex: '\Omega_\mathrm{m}'}
  sigma_8: {prior: {min: 0.6, max: 1.0}, latex: '\sigma_8'}
  A_SN1: {prior: {dist: loguniform, a: 0.25, b: 4, loc: 0}, latex: 'A_\mathrm{SN1}'}
  A_AGN1: {prior: {dist: loguniform, a: 0.25, b: 4, loc: 0}, latex: 'A_\mathrm{AGN1}'}
  A_SN2: {prior: {dist: loguniform, a: 0.5, b: 2, loc: 0}, latex: 'A_\mathrm{SN2}'}
  A_AGN2: {prior: {dist: loguniform, a: 0.5, b: 2, loc: 0}, latex: 'A_\mathrm{AGN2}'}
  m: {prior: {dist: norm, loc: 0, scale: 0.05}}
  S8: {derived: 'lambda Omega_m, sigma_8: sigma_8 * (Omega_m / 0.3) ** 0.5', latex: S_8}

sampler:
  hartlap_like.Emcee: {seed: 1}

output: chains/camels
