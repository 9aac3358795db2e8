"""Several realisations at each node, however they are laid out."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hartlap_like as hl
from benchmarks import lensing
from hartlap_like import InputError
from hartlap_like.stats.ranks import contrasts
from hartlap_like.stats.shared_noise import shared_fraction_in_any_order

from helpers import long
from suites import Suite

POINT = [0.1, 0.2]
N_NODES = 16
N_EACH = 6


@pytest.fixture
def suite(rng):
    return repeated(Suite(rng, n=N_NODES))


def repeated(suite, n_each=N_EACH):
    suite.nodes = suite.nodes.round(4)
    noise = [suite.draw(n_each) for _ in suite.nodes]
    suite.vectors = suite.model(suite.nodes)[:, None] + noise
    suite.noise = None
    return suite


def as_rows(suite):
    table = pd.DataFrame(np.repeat(suite.nodes, N_EACH, axis=0), columns=["a", "b"])
    table["los"] = np.tile(np.arange(N_EACH), N_NODES)
    table.to_csv("rows.csv", index=False)
    return {"params": "rows.csv", "vectors": np.vstack(suite.vectors)}


def as_array_file(suite):
    np.save("all.npy", suite.vectors)
    return {"vectors": "all.npy"}


def as_tables(suite):
    for node, table in enumerate(suite.vectors):
        np.savetxt(f"pk_{node}.txt", table)
    return {"params": suite.write_table(order=range(N_NODES)[::-1]), "vectors": "pk_*.txt"}


def as_columns_beside_x(suite):
    for node, table in enumerate(suite.vectors):
        np.savetxt(f"pk_{node}.txt", np.column_stack([suite.x, *table]))
    return {"vectors": {"file": "pk_*.txt", "columns": "1:"}}


def as_joined_tables(suite):
    for node, table in enumerate(suite.vectors):
        np.save(f"low_{node}.npy", table[:, :12])
        np.save(f"high_{node}.npy", table[:, 12:])
    return {"vectors": {"join": ["low_*.npy", "high_*.npy"]}}


def as_labelled_folders(suite):
    for node, table in enumerate(suite.vectors):
        Path(f"cosmo{node:02}").mkdir()
        for row, vector in enumerate(table):
            np.savetxt(f"cosmo{node:02}/los{row}.txt", vector)
    return {"params": suite.write_table(), "vectors": "cosmo{node}/los*.txt"}


def as_named_folders(suite):
    for node, ((a, b), table) in enumerate(zip(suite.nodes, suite.vectors, strict=True)):
        folder = Path(f"{node}_a{a:.4f}_b{b:.4f}".replace(".", "p", 1))
        folder.mkdir()
        np.save(folder / "peaks.npy", table)
    return {"params": None, "vectors": "*_a{a}_b{b}/peaks.npy"}


@pytest.mark.parametrize(
    "layout",
    [
        as_rows,
        as_array_file,
        as_tables,
        as_columns_beside_x,
        as_joined_tables,
        as_labelled_folders,
        as_named_folders,
        lambda suite: {"vectors": list(suite.vectors)},
        lambda suite: {"vectors": suite.vectors.reshape(N_NODES, N_EACH, 2, 10)},
    ],
)
def test_every_layout_gives_the_same_likelihood(suite, layout, caplog):
    expected = suite.experiment()
    experiment = suite.experiment(layout(suite), priors=None)
    assert sorted(experiment.params) == ["a", "b"]
    assert experiment.log_like(a=0.1, b=0.2) == pytest.approx(expected.log_like(POINT), abs=1e-3)
    assert "16 nodes" in repr(experiment)
    assert "unused" not in caplog.text


def test_they_are_averaged_and_give_their_noise(suite):
    options = {"covariance": suite.sigma}
    means = suite.experiment(
        {"vectors": suite.vectors.mean(axis=1), "noise": 1 / N_EACH}, **options
    )
    assert suite.experiment(**options).log_like(POINT) == pytest.approx(means.log_like(POINT))
    smaller = suite.experiment(covariance=suite.sigma / 10).model.emulator.suite
    assert smaller.relative_variance == pytest.approx(10 / N_EACH, rel=3.5 * np.sqrt(2 / 1000))


def test_n_sims_and_exclude_sims_count_nodes(suite):
    params = dict(zip("ab", suite.nodes[1:13].T, strict=True))
    expected = suite.experiment({"params": params, "vectors": suite.vectors[1:13]}).log_like(POINT)
    assert suite.experiment(exclude_sims=0, n_sims=12).log_like(POINT) == pytest.approx(expected)


def test_a_realisation_is_excluded_by_the_name_that_a_message_gives_it(suite):
    tables = list(suite.vectors)
    tables[3] = np.delete(tables[3], 2, axis=0)
    expected = suite.experiment({"vectors": tables}, exclude_sims=0).log_like(POINT)
    with_a_nan(suite)
    assert suite.experiment(exclude_sims=[0, "realisation 2 of row 3"]).log_like(POINT) == expected
    with pytest.raises(InputError, match="realisation 2 of row 3, bin 5 is NaN"):
        suite.experiment(exclude_sims="realisation 1 of row 3")
    with pytest.raises(InputError, match="realisation 6 of row 3, and there is none"):
        suite.experiment(exclude_sims="realisation 6 of row 3")


def test_with_labels_a_number_excludes_a_whole_node(suite):
    expected = suite.experiment(exclude_sims=[3]).log_like(POINT)
    fields = as_labelled_folders(suite)
    assert suite.experiment(fields, exclude_sims=[3]).log_like(POINT) == pytest.approx(expected)
    assert "16 nodes" in repr(suite.experiment(fields, exclude_sims="cosmo03/los2.txt"))


def test_names_may_have_m_for_a_minus_sign(suite):
    for (a, b), table in zip(suite.nodes, suite.vectors, strict=True):
        name = f"a{a:.4f}_b{b:.4f}".replace(".", "p").replace("-", "m")
        for row, vector in enumerate(table):
            np.save(f"{name}_{row}.npy", vector)
    fields = {"params": None, "vectors": "a{a}_b{b}_*.npy"}
    learnt = suite.experiment(fields).model.emulator.design.nodes
    np.testing.assert_allclose(np.sort(learnt, axis=0), np.sort(suite.nodes, axis=0))
    with pytest.raises(InputError, match="several files and no rows"):
        suite.experiment(fields, exclude_sims=3)
    np.save("a0p1_bneg1_0.npy", suite.data)
    with pytest.raises(InputError, match=r"no number in the place of b\."):
        suite.experiment(fields)


def test_tables_that_all_have_another_x_are_pointed_out(suite, caplog):
    fields = as_columns_beside_x(suite)
    suite.experiment(fields)
    assert "files have x from" not in caplog.text
    suite.experiment(fields, x=suite.x + 0.1)
    assert "files have x from 0.5 to 3" in caplog.text


def test_check_names_two_nodes_that_are_swapped(rng):
    suite = repeated(Suite(rng, n=30))
    assert hl.check(suite.experiment()).as_dict()["outlier_names"] == []
    pair = [suite.nodes[:, 0].argmin(), suite.nodes[:, 0].argmax()]
    suite.vectors[pair] = suite.vectors[pair[::-1]]
    names = hl.check(suite.experiment()).as_dict()["outlier_names"]
    assert set(names) == {f"row {node}" for node in pair}


def errors(experiment):
    params = hl.forecast(experiment, fiducial={"a": 0, "b": 0}).as_dict()["params"]
    return np.array([params[name]["sd"] for name in "ab"])


@pytest.mark.parametrize("scale", [1, 0.25, 4])
def test_the_covariance_is_that_of_a_realisation_times_covariance_scale(rng, scale):
    suite = repeated(Suite(rng, n=40), 40)
    experiment = suite.experiment(covariance_scale=scale)
    np.testing.assert_allclose(errors(experiment), scale**0.5 * suite.errors, rtol=0.15)
    by_noise = suite.experiment({"noise": 1 / scale})
    assert by_noise.log_like(POINT) == pytest.approx(experiment.log_like(POINT))


def test_covariance_scale_is_not_ignored_beside_simulations(rng, caplog):
    suite = Suite(rng, n=400)
    options = {"simulations": suite.draw(500), "covariance_scale": 0.25}
    experiment = suite.experiment({"noise": None}, **options)
    np.testing.assert_allclose(errors(experiment), suite.errors / 2, rtol=0.2)
    suite.experiment({"noise": 1}, **options)
    assert "undoes covariance_scale" in caplog.text


def test_nodes_as_large_as_the_survey_need_not_say_so(rng, caplog):
    suite = Suite(rng)
    options = {"simulations": 3 * suite.draw(100), "covariance_scale": 1 / 9}
    stated = suite.experiment({"noise": 1}, **options).log_like(POINT)
    assert suite.experiment({"noise": None}, **options).log_like(POINT) == stated
    assert "taken to have noise: 1" in caplog.text


def test_one_repeated_node_leaves_the_covariance_to_the_suite(rng):
    suite = Suite(rng)
    suite.nodes[:4] = 0
    suite.vectors[:4] = suite.draw(4)
    assert "57 nodes" in repr(suite.experiment())


def test_shared_seeds_count_once(rng):
    suite = Suite(rng, n=N_NODES)
    suite.vectors = suite.model(suite.nodes)[:, None] + suite.draw(60)
    emulator = suite.experiment().model.emulator
    assert emulator.suite.noise_source.n_sims == 59
    assert emulator.suite.shared_variance == pytest.approx(1 / 60)
    with pytest.raises(InputError, match=r"there are 5\. All nodes share their seeds"):
        suite.experiment({"vectors": suite.vectors[:, :6]})


@pytest.mark.parametrize("n_suites", [6, long(30)])
def test_intervals_hold_for_a_strongly_curved_model(n_suites):
    ours, _ = lensing.realisations(n_suites)
    assert np.all(np.abs(ours.coverage - [0.6827, 0.95]) < 3.5 * ours.coverage_error.clip(0.01))


def test_coverage_holds_out_whole_nodes(rng):
    """Each node is off by three errors, which its own realisations would hide."""
    suite = repeated(Suite(rng, n=40), 3)
    offsets = 3 * suite.errors * rng.normal(size=(40, 2))
    suite.vectors += (offsets @ [suite.x, np.cos(2 * suite.x)])[:, None]
    result = hl.coverage(suite.experiment(), trials=40).as_dict()
    assert result["n_sims"] == 36
    for entry, error in zip(
        result["corrections"]["emulator"]["params"].values(), suite.errors, strict=True
    ):
        assert entry["rms_error"] > 2 * error
        assert entry["coverage68"] == pytest.approx(0.683, abs=3.5 * 0.465 / 40**0.5)


@pytest.mark.long
def test_new_suites_have_new_realisations(suite):
    result = hl.coverage(suite.experiment(), truth={"a": 0.3, "b": 0}, trials=100).as_dict()
    for entry in result["corrections"]["as_configured"]["params"].values():
        assert entry["coverage68"] == pytest.approx(0.683, abs=3.5 * entry["coverage68_error"])


def with_a_short_table(suite):
    fields = as_tables(suite)
    np.savetxt("pk_3.txt", suite.vectors[3, :, 1:])
    return fields


def with_other_bins(suite):
    fields = as_columns_beside_x(suite)
    np.savetxt("pk_3.txt", np.column_stack([1.3 * suite.x, *suite.vectors[3]]))
    return fields


def with_a_nan(suite):
    suite.vectors[3, 2, 5] = np.nan
    return {}


@pytest.mark.parametrize(
    ("fields", "options", "message"),
    [
        (with_a_short_table, {}, r"pk_3.txt.* length 19, and the data have length 20"),
        (with_other_bins, {}, r"pk_3.txt.* has x = "),
        (lambda s: {"vectors": [*s.vectors[:-1], s.vectors[-1, :, 1:]]}, {}, "row 15.* length 19"),
        (with_a_nan, {}, "realisation 2 of row 3, bin 5 is NaN"),
        (lambda s: as_columns_beside_x(s) | {"vectors": "pk_*.txt"}, {"x": None}, "`columns"),
        (lambda s: as_labelled_folders(s) | {"vectors": "cosmo*/los*.txt"}, {}, "write {node}"),
        (lambda s: {"noise": 2}, {"covariance_scale": 2}, "Keep one"),
        (lambda s: {"noise": 0}, {}, "realisations of each node give the covariance"),
        (lambda s: {"params": None}, {}, "either as `params`, or as placeholders"),
        (lambda s: as_named_folders(s) | {"vectors": "{b}_{a}_*/peaks.npy"}, {}, "has no number"),
    ],
)
def test_bad_realisations_are_refused(suite, fields, options, message):
    with pytest.raises(InputError, match=message):
        suite.experiment(fields(suite), **options)


def test_without_data_the_reading_of_three_axes_is_pointed_out(suite, caplog):
    suite.experiment(data=None)
    assert "is read as 6 blocks of 20 bins" in caplog.text


def test_the_paper_says_where_the_covariance_came_from(suite):
    text = " ".join(hl.cite(suite.experiment()).text.split())
    assert "the mean of 6 realisations" in text
    assert "independent differences between realisations" in text


@pytest.mark.long
def test_null_tests_are_uniform(rng):
    p_values = [
        hl.null_test(repeated(Suite(rng, n=30)).experiment(priors={"a": 0.2, "b": -0.1})).as_dict()
        for _ in range(30)
    ]
    assert stats.kstest([result["p_value"] for result in p_values], "uniform").pvalue > 0.001


def counts_at(points):
    a, b = np.transpose(points)[..., None]
    x = np.linspace(0, 1, 20)
    return 15 * np.exp(3 * x) * (1 + 0.1 * a * (1 - x) + 0.1 * b * np.cos(6 * x))


def shift_in_errors(experiment):
    """The Newton step from POINT to the peak of ln L along each parameter, in its errors."""
    shifts = []
    for step in 0.01 * np.eye(2):
        low, middle, high = (experiment.log_like(POINT + sign * step) for sign in (-1, 0, 1))
        shifts.append((high - low) / 2 / np.sqrt(2 * middle - high - low))
    return np.array(shifts)


@pytest.mark.parametrize("layout", ["realisations", "singles", "mean"])
def test_logarithms_of_small_patches_do_not_bias_a_large_survey(rng, layout):
    """The data have no noise, so only the nodes' noise, of up to half an error, moves the peak."""
    suite = Suite(rng, n=30 if layout == "realisations" else 3000)
    means = counts_at(suite.nodes)
    options = {"data": counts_at([POINT])[0], "covariance_scale": 0.01}
    if layout == "realisations":
        suite.vectors = rng.poisson(np.repeat(means[:, None], 200, axis=1))
    else:
        suite.vectors = rng.poisson(means)
        options["simulations"] = rng.poisson(options["data"], (2000, 20))
    if layout == "mean":
        options["data"] = "mean"
    experiment = suite.experiment({"log": True, "noise": None}, **options)
    assert np.abs(shift_in_errors(experiment)).max() < 3.5 * np.sqrt(100 / 3000 + 100 / 2000)


@pytest.mark.parametrize("noise", [0, 0.25, 1])
def test_logarithms_of_quiet_nodes_get_the_offset_of_the_data(rng, noise):
    """The logarithm of a lognormal value of mean 1 has the mean −variance/2."""
    suite = Suite(rng, n=400)
    truth = counts_at(suite.nodes)

    def factors(variance, count):
        return rng.lognormal(-variance / 2, variance**0.5, (count, 20))

    suite.vectors = truth * factors(0.2 * noise, 400)
    options = {"data": truth[0] * factors(0.2, 1)[0], "simulations": truth[0] * factors(0.2, 400)}
    stored = suite.experiment({"log": True, "noise": noise}, **options).model.emulator.suite.vectors
    assert np.mean(stored - np.log(truth)) == pytest.approx(-0.1, abs=3.5 * np.sqrt(0.2 / 8000))


@pytest.mark.parametrize("n_kept", [30, 21])
def test_shared_seeds_count_once_in_any_order(rng, n_kept):
    suite = Suite(rng, n=N_NODES)
    tables = suite.model(suite.nodes)[:, None] + suite.draw(30)
    tables += 0.2 * suite.draw(30 * N_NODES).reshape(tables.shape)
    suite.vectors = [rng.permutation(table)[:n_kept] for table in tables]
    learnt = suite.experiment().model.emulator.suite
    assert learnt.shared_variance == pytest.approx(1 / n_kept)
    rows = learnt.noise_source.simulations
    assert len(rows) == n_kept - 1
    assert np.triu(np.corrcoef(rows), 1).max() < 0.9  # Two views of one seed would have 0.96.
    with pytest.raises(InputError, match="All nodes share their seeds"):
        suite.experiment({"vectors": [rng.permutation(table[:8]) for table in tables]})


@pytest.mark.parametrize("shape", [(10, 3, 3), (20, 5, 17), (10, 20, 1)])
def test_independent_realisations_share_no_seeds(rng, shape):
    for _ in range(10):
        values = np.exp(rng.normal(size=shape)).cumsum(axis=2) * rng.uniform(1, 3, (shape[0], 1, 1))
        assert shared_fraction_in_any_order([contrasts(rows) for rows in values]) == 0
