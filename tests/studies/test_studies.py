import shutil
import signal
import socket
import time

import jax
import numpy as np
import pandas as pd
import pytest
from support import DATA, assert_ready_for_cuda, finish, start_python

import jspca
from jspca._cli.main import main
from jspca._simulation.programs import Programs
from jspca._studies.run import _design

SMALL = ["study", "threshold", "--replicates", "6000", "--grid", "n=100", "theta=1.5,2,3"]
HALF = [*SMALL, "covariance=spiked"]


def _summary(folder):
    return pd.read_csv(folder / "summary.csv")


def _assert_same_summary(half, plain):
    expected = _summary(plain).query("covariance == 'spiked'").reset_index(drop=True)
    pd.testing.assert_frame_equal(_summary(half), expected, rtol=1e-9)


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plain")
    assert main([*SMALL, "--out", str(folder)]) == 0
    return folder


def test_threshold_follows_the_theory(plain):
    summary = _summary(plain)
    assert len(summary) == 18 and not summary["failures"].any()
    row = summary.query("covariance == 'spiked' and margins == 'normal' and theta == 3").iloc[0]
    assert row["psi"] == pytest.approx(1.4389668578435968)
    assert row["mean_abs_v1"] == pytest.approx(row["psi"], rel=0.02)
    assert row["mean_abs_v1_se"] == pytest.approx((7.0336 / 100 / 6000) ** 0.5, rel=0.1)
    assert (plain / "threshold-graded.pdf").read_bytes().startswith(b"%PDF")


def test_a_replicate_can_be_replayed(plain):
    cell = {"covariance": "graded", "margins": "bernoulli", "theta": 3}
    x = jspca.studies.load(plain).replay(17, **cell)
    np.testing.assert_allclose(np.abs(x), np.tile([3, 3**0.5, 1], (100, 1)))
    stored = jspca.load_results(plain).set_index([*cell, "replicate"]).loc[(*cell.values(), 17)]
    np.testing.assert_allclose(
        stored[["v_1", "v_2", "v_3"]].astype(float), jspca.solve(x).v, atol=1e-4
    )


@pytest.mark.parametrize(("sent", "status"), [(signal.SIGKILL, -9), (signal.SIGINT, 130)])
def test_a_killed_run_resumes(plain, tmp_path, sent, status):
    script = (  # a shell starts its background jobs with Ctrl-C ignored
        "import signal, sys; signal.signal(signal.SIGINT, signal.default_int_handler);"
        "from jspca._cli.main import main; sys.exit(main())"
    )
    process, deadline = start_python("-c", script, *HALF, "--out", tmp_path), time.time() + 200
    while not any(tmp_path.glob("blocks/*.npz")) and time.time() < deadline:
        time.sleep(0.005)
    process.send_signal(sent)
    finish(process, status)
    saved = set(tmp_path.glob("blocks/*.npz"))
    assert main([*HALF, "--out", str(tmp_path)]) == 0
    assert saved and saved < set(tmp_path.glob("blocks/*.npz"))
    _assert_same_summary(tmp_path, plain)


def test_two_devices(plain, tmp_path):
    finish(start_python("-m", "jspca", *HALF, "--out", tmp_path, env={"JAX_NUM_CPU_DEVICES": "2"}))
    _assert_same_summary(tmp_path, plain)


def _coordinator():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{free.getsockname()[1]}"


def _finish_all(processes):
    try:
        return [finish(process) for process in processes]
    finally:
        for process in processes:
            process.kill()


def test_two_processes(plain, tmp_path):
    flags = [*HALF, "--out", tmp_path, "--coordinator", _coordinator(), "--num-processes", 2]
    _finish_all([start_python("-m", "jspca", *flags, "--process-id", k) for k in (0, 1)])
    _assert_same_summary(tmp_path, plain)


def test_two_processes_without_a_folder():
    grid = {"n": 5, "p": 2, "lam": [1, 2, 3]}
    script = (
        "import sys, jspca; from jspca._simulation.processes import join;"
        f"join('{_coordinator()}', 2, int(sys.argv[1]));"
        f"print(jspca.simulate(jspca.samplers.elliptical, {grid}, lambda x: x.sum()).value.sum())"
    )
    expected = jspca.simulate(jspca.samplers.elliptical, grid, lambda x: x.sum())["value"].sum()
    for out in _finish_all([start_python("-c", script, k) for k in (0, 1)]):
        assert float(out.split()[-1]) == pytest.approx(expected)


def test_slurm_is_detected(monkeypatch):
    from jspca._simulation.processes import join

    calls = []
    monkeypatch.setattr(jax.distributed, "initialize", lambda: calls.append("joined"))
    for tasks in ("1", "4"):
        monkeypatch.setenv("SLURM_STEP_NUM_TASKS", tasks)
        join(None, None, None)
    assert calls == ["joined"]


def test_a_format_1_folder_opens_and_redraws(tmp_path):
    folder = shutil.copytree(DATA / "format-1", tmp_path / "study")
    stored = _summary(folder)
    assert main(["study", "threshold", "--out", str(folder), "--redraw"]) == 0
    pd.testing.assert_frame_equal(_summary(folder)[stored.columns], stored)
    assert (folder / "threshold-spiked.png").exists()


def test_efficiency_against_theory_and_numpy():
    grid = {"p": 3, "df": 10, "lam": [2, 16], "n": 1000}
    study = jspca.studies.run("efficiency", grid=grid, lambda_as="variance", replicates=1500)
    summary = study.summary
    assert summary["limit"].iloc[2] == pytest.approx(
        jspca.theory.population(4, 3, 10).direction_variance
    )
    assert (
        abs(summary["tail_variance"] - summary["limit"]) < 4 * summary["tail_variance_se"]
    ).all()
    assert (summary["ascov_norm"] >= 0.99 * summary["tail_variance"]).all()
    axis = np.linalg.eigh(np.cov(study.replay(5, lam=2).T))[1][:, -1]
    stored = study._store.gather(0, 1500)[1]["pca_error"][0, 5]
    np.testing.assert_allclose(stored, axis * np.sign(axis[0]) - [1, 0, 0], atol=1e-6)
    assert list(study.figures()) == ["efficiency", "efficiency-tail"]


def test_second_component_is_orthogonal_and_near_the_second_axis(tmp_path):
    grid = {"n": 320, "theta": 3, "margins": ["normal", "uniform"]}
    summary = jspca.studies.run("second-component", tmp_path, grid=grid, replicates=40).summary
    assert (summary["q75_other_norm"] < summary["q25_abs_w2"] / 3).all()
    results = jspca.load_results(tmp_path)
    assert sum(results[f"v_{k}"] * results[f"w_{k}"] for k in (1, 2, 3)).abs().max() < 1e-10


def test_sensitivity_finds_one_direction():
    study = jspca.studies.run("sensitivity", grid={"p": 3, "n": 100, "lam": 5}, replicates=3)
    assert study.summary["min_abs_inner"][0] > 1 - 1e-8 and study.summary["failures"][0] == 0
    assert len(study.figures()["sensitivity"].axes) == 2


@pytest.mark.parametrize("name", ["threshold", "efficiency"])
def test_a_studys_chunk_lowers_for_cuda(name):
    with jax.enable_x64(False):
        programs = Programs(_design(name, {"n": 50}, 0, "float32", None, "sd"))
        cell, indices = programs.groups[0][0], np.zeros((2, 4), np.uint32)
        sampler = programs._sampler_arguments(cell)
        fixed, numbers = programs._split(programs.design.statistic, programs.sample_shape(0), cell)

        def chunk(indices):
            samples = programs._draw(sampler[0], indices, np.uint32(0), sampler[1])
            return programs._measure(fixed, 1, samples, {k: v[None] for k, v in numbers.items()})

        assert_ready_for_cuda(chunk, indices)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--grid", "lam=2"], "no axis 'lam'"),
        (["--grid", "n=1.5"], "whole number"),
        (["--grid", "margins=cauchy"], "normal, uniform, bernoulli"),
        (["--grid", "n"], "as in n=500,1000"),
        (["--grid", "n=1000000000"], "--max-memory"),
        (["--process-id", "0"], "go together"),
        (["--redraw"], "not a study folder"),
    ],
)
def test_user_errors(flags, words, tmp_path, capsys):
    assert main(["study", "threshold", "--out", str(tmp_path), *flags]) == 2
    assert words in capsys.readouterr().err
    assert not any(tmp_path.iterdir())
