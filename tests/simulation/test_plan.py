"""How work is cut up for a device, and what happens when its memory runs out."""

import math
import types

import jax
import pandas as pd
import pytest
from toy import run

import jspca
from jspca._arrays.memory import Budget
from jspca._cli.main import main
from jspca._simulation import plan, workers
from jspca._simulation.processes import Team
from jspca._simulation.programs import Programs
from jspca._simulation.store import Block
from jspca._studies.run import make_design

CARD = types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 30 * 10**9})


def _hire(name, memory):
    design = make_design(name, {}, 0, "float64", None, "sd")
    return workers.Workers(design, design.layout.groups(), 1000, Team(None), Budget(memory))


@pytest.mark.parametrize("cores", [1, 64])
def test_the_threshold_study_takes_few_launches_on_a_40_gb_card(monkeypatch, cores):
    monkeypatch.setattr(jax, "local_devices", lambda: [CARD])  # of which JAX takes three quarters
    monkeypatch.setattr(workers, "cpu_count", lambda: cores)
    hired = _hire("threshold", 10**10)
    blocks = hired.blocks([Block(group, 0, 1000) for group in hired.groups])
    shapes = [hired.shapes[block.group] for block in blocks]
    assert sum(shape.chunks * math.ceil(40 / shape.cells) for shape in shapes) == 21
    assert max(shape.size * shape.cells for shape in shapes[9:]) > 10_000


def test_a_small_container_on_a_large_host_uses_fewer_cores(monkeypatch):
    monkeypatch.setattr(workers, "cpu_count", lambda: 64)
    assert 30 < len(_hire("efficiency", 6 * 10**9).devices) < 64
    assert len(_hire("efficiency", 10**8).devices) == 1


@pytest.mark.slow
def test_the_gpus_plan_gives_the_cpus_results(monkeypatch):
    options = {"grid": {"n": 100, "theta": [1.5, 2, 3], "margins": "normal"}, "replicates": 20}
    expected, real, shapes = jspca.studies.run("threshold", **options), plan.block_shape, []

    def for_card(device, *rest):
        shapes.append(real(CARD, *rest))
        return shapes[-1]

    monkeypatch.setattr(plan, "block_shape", for_card)
    summary = jspca.studies.run("threshold", **options).summary
    pd.testing.assert_frame_equal(summary, expected.summary, rtol=1e-9)
    assert shapes[0].cells == 6 and shapes[0].size > 1


def _limit_memory(monkeypatch, fits):
    real, refused = Programs.run, []

    def limited(self, cells, start, stop, shape, device):
        if shape.size * shape.cells > fits:
            refused.append(shape)
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 9 GiB")
        return real(self, cells, start, stop, shape, device)

    monkeypatch.setattr(Programs, "run", limited)
    return refused


def test_a_block_that_runs_out_of_memory_is_retried_in_parts(monkeypatch):
    expected, real = run(), plan.block_shape
    monkeypatch.setattr(plan, "block_shape", lambda device, *rest: real(CARD, *rest))
    refused = _limit_memory(monkeypatch, 3)
    pd.testing.assert_frame_equal(run(), expected)
    assert {shape.cells for shape in refused} == {1, 2}


def test_a_replicate_that_cannot_fit_is_an_error(monkeypatch, tmp_path, capsys):
    _limit_memory(monkeypatch, 0)
    assert main(["study", "contours", "--out", str(tmp_path)]) == 2
    assert "out of memory: one replicate with p = " in capsys.readouterr().err
