import errno
import json
import os

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jspca
from jspca import samplers
from jspca._simulation import programs
from jspca._simulation.design import Design, as_grid

GRID = {"n": [20, 30], "shift": [0, 1, 2.5], "power": [1, 2]}


def shifted(key, n, shift):
    return jax.random.normal(key, (n, 2)) + shift


def moments(x, power):
    return {"mean": (x**power).mean(axis=0), "converged": x[0, 0] < 3}


def run(replicates=10, grid=GRID, **options):
    return jspca.simulate(shifted, grid, moments, replicates=replicates, **options)


def test_each_row_is_the_statistic_of_its_replayed_replicate():
    results = run(seed=3)
    assert list(results) == ["n", "shift", "power", "replicate", "mean_1", "mean_2", "converged"]
    assert len(results) == 120 and results["mean_1"].is_unique
    for row in results.iloc[::37].to_dict("records"):
        x = jspca.replay(shifted, {name: row[name] for name in GRID}, row["replicate"], seed=3)
        assert row["mean_2"] == pytest.approx(np.mean(x[:, 1] ** row["power"]))


def test_data_ignores_chunks_and_the_rest_of_the_grid(monkeypatch):
    whole = run().query("n == 30 and shift == 1 and power == 2 and replicate < 7")
    monkeypatch.setattr(programs, "chunk_size", lambda *_: 2)
    part = run(7, {"power": 2, "shift": 1, "n": 30})
    np.testing.assert_allclose(part["mean_1"], whole["mean_1"])


def test_it_compiles_once_per_shape():
    grid = as_grid({"n": [20, 30], "shift": range(9), "power": [1, 2, 3]})
    compiled = programs.Programs(Design(shifted, moments, grid, 0, "float64", {}))
    for group in range(18):
        compiled.run(group, 0, 4, (1, 4), jax.devices()[0])
    assert compiled._draw._cache_size() == compiled._measure._cache_size() == 2


def test_summaries_count_failures_and_give_errors():
    results = run(40)
    cell = results.query("n == 20 and shift == 2.5 and power == 1")
    row = jspca.summarise(results).query("n == 20 and shift == 2.5 and power == 1").iloc[0]
    assert row["failures"] == (~cell["converged"]).sum() > 0 and row["replicates"] == 40
    assert row["mean_1"] == pytest.approx(cell["mean_1"].mean())
    assert row["mean_1_se"] == pytest.approx(stats.sem(cell["mean_1"]))


def test_text_none_and_vectors_of_several_lengths():
    grid = {"n": 9, "p": [2, 3], "df": [None, 3]}
    summary = jspca.summarise(
        jspca.simulate(samplers.elliptical, grid, lambda x: x[0], replicates=4)
    )
    assert len(summary) == 4 and not summary["failures"].any()
    assert summary["value_3"].isna().tolist() == [True, True, False, False]


def test_more_replicates_extend_a_folder(tmp_path):
    run(4, out=tmp_path)
    before = {path: path.stat().st_mtime_ns for path in tmp_path.glob("blocks/*")}
    pd.testing.assert_frame_equal(run(out=tmp_path), run())
    pd.testing.assert_frame_equal(jspca.load_results(tmp_path), run())
    assert all(path.stat().st_mtime_ns == time for path, time in before.items())
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    assert (manifest["format_version"], manifest["replicates"]) == (1, 10)
    assert manifest["versions"][0]["jax"] == jax.__version__


def test_other_settings_are_refused_by_name(tmp_path):
    run(out=tmp_path)
    for options, words in (
        ({"seed": 1}, "seed is 0 there and 1 here"),
        ({"grid": GRID | {"n": [20]}}, r"grid n is \[20, 30\] there"),
        ({"replicates": 3}, "more than 3 replicates"),
    ):
        with pytest.raises(ValueError, match=words):
            run(out=tmp_path, **options)

    def moments(x, power):  # edited, under the same name
        return {"mean": (x**power).sum(axis=0), "converged": x[0, 0] < 3}

    with pytest.raises(ValueError, match="cannot be reproduced"):
        jspca.simulate(shifted, GRID, moments, replicates=10, out=tmp_path)
    with pytest.raises(ValueError, match="not a study folder"):
        run(out=tmp_path / "blocks")


def test_a_full_disk_and_a_damaged_block_lose_nothing(tmp_path, monkeypatch):
    room = iter(range(3))

    def fsync(descriptor):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(OSError, match="No space left"):
            run(out=tmp_path)
    saved = list(tmp_path.glob("blocks/*"))
    assert [path.suffix for path in saved] == [".npz"] * 2
    saved[0].write_bytes(saved[0].read_bytes()[:100])
    pd.testing.assert_frame_equal(run(out=tmp_path), run())


def test_batched_lapack_in_a_statistic_does_not_deadlock():
    def top(x):
        return jnp.linalg.eigvalsh(x.T @ x)[-1]

    grid = {"n": 50, "p": 50, "lam": range(1, 9)}
    results = jspca.simulate(samplers.elliptical, grid, top, replicates=100)
    x = jspca.replay(samplers.elliptical, {"n": 50, "p": 50, "lam": 8}, 99)
    assert results["value"].iloc[-1] == pytest.approx(np.linalg.norm(x, 2) ** 2)


def test_progress_shows_the_time_left(capsys):
    run(progress=True)
    assert "left" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("grid", "words"),
    [
        (GRID | {"typo": [1]}, "axis 'typo'"),
        ({"n": [5], "power": [1]}, "needs 'shift'"),
        (GRID | {"n": []}, "one or more"),
        (GRID | {"shift": [np.nan]}, "finite"),
    ],
)
def test_bad_grids(grid, words):
    with pytest.raises(ValueError, match=words):
        run(grid=grid)


@pytest.mark.parametrize("df", [None, 1, 2.5])
def test_elliptical_rows_share_one_radius(df):
    rotation = np.array([[0.6, -0.8], [0.8, 0.6]])
    x = samplers.elliptical(jax.random.key(0), 5000, 2, 3, df, 2, rotation)
    squares = ((np.asarray(x) @ rotation / [6, 2]) ** 2).mean(axis=1)
    law = stats.f(2, df) if df else stats.expon()
    assert stats.kstest(squares, law.cdf).pvalue > 0.001


@pytest.mark.parametrize(
    ("margins", "kurtosis"), [("normal", 3), ("uniform", 1.8), ("bernoulli", 1)]
)
def test_independent_margins(margins, kurtosis):
    x = np.asarray(samplers.independent(jax.random.key(0), 50_000, [3, 1], margins))
    np.testing.assert_allclose(np.cov(x.T), np.diag([9, 1]), rtol=0.03, atol=0.05)
    np.testing.assert_allclose(stats.kurtosis(x, fisher=False), kurtosis, rtol=0.03)
