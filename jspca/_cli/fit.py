"""`jspca fit`."""

import argparse
import codecs
import json
import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jspca._arrays.files import atomic_write
from jspca._arrays.matrices.choose import host_matrix
from jspca._arrays.runtime import quietly
from jspca._cli.progress import shown
from jspca._cli.reading import note, read
from jspca._core.inference import Regime
from jspca._estimator.bootstrap import Bootstrap, resample
from jspca._estimator.fit import INFERENCE_COLUMNS, analyse
from jspca._estimator.outliers import Flags
from jspca._estimator.procedure import Analysis
from jspca._estimator.result import Fit
from jspca._estimator.standardise import CENTRES
from jspca._estimator.summary import TIED, Steps, Summary, report
from jspca._tables.numbers import is_number
from jspca._tables.table import Table, listing

_WRITTEN_ROWS = 2**14  # at a time
_PLOT_FORMATS = (".png", ".pdf", ".svg")


def _check_outputs(arguments: argparse.Namespace) -> None:
    taken = [Path(arguments.file).resolve()]
    for flag, name in (("--scores", arguments.scores), ("--plot", arguments.plot)):
        if name is None:
            continue
        path = Path(name).resolve()
        if path in taken:
            raise ValueError(f"{flag} {name} would overwrite the input or the other output")
        if (path.exists() and not path.is_file()) or not path.parent.is_dir():
            raise ValueError(f"{flag} {name} must be a file in a folder that exists")
        taken.append(path)
    if arguments.plot is not None and Path(arguments.plot).suffix.lower() not in _PLOT_FORMATS:
        raise ValueError(f"--plot must end in one of {', '.join(_PLOT_FORMATS)}")


def _centre(text: str) -> Any:
    if text in CENTRES:
        return text
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(
            f"--center must be {', '.join(CENTRES)} or numbers, not {text!r}"
        ) from None


def _plain(value: Any) -> Any:
    """Convert to strict JSON, in which what is unbounded becomes null."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _as_json(
    fit: Fit, summary: Summary, table: Table, flagged: list[int], drawn: Bootstrap | None
) -> str:
    result: dict[str, Any] = {"columns": table.columns, "n_samples": len(table.row_numbers)}
    for name in (
        *("center", "column_scales", "components", "scales", "identified", "sign_eigenvalues"),
        *("explained_variance_ratio", "tied"),
        *("explained_variance", "residuals", "converged", "score_cutoff", "orthogonal_cutoff"),
    ):
        result[name] = getattr(fit, name)
    inference = summary.inference and {
        "level": summary.level,
        "regime": Regime(int(summary.inference.regime)).name.lower(),
        "loading_se": summary.loadings["PC1 s.e."],
        **{
            name: getattr(summary.inference, name)
            for name in ("scale_se", "scale_interval", "cone_angle", "p_value")
        },
    }
    result |= {"outliers": flagged, "inference": inference, "notes": list(summary.notes)}
    if drawn is not None:
        result["bootstrap"] = {
            "n_resamples": drawn.n_resamples,
            "failures": drawn.failures,
            "level": summary.level,
        }
        for name in ("se", "low", "high"):
            result["bootstrap"][f"loading_{name}"] = (
                drawn.loadings[name].to_numpy().reshape(fit.components.shape)
            )
            result["bootstrap"][f"scale_{name}"] = drawn.scales[name]
    return json.dumps(_plain(result))


def _print_bootstrap(drawn: Bootstrap, level: float) -> None:
    print(f"\nBootstrap of every step: {drawn.n_resamples} resamples, {level * 100:g}% intervals")
    print(drawn.loadings.to_string(float_format="{:.4f}".format))
    print(f"\nScales\n{drawn.scales.to_string(float_format='{:.4g}'.format)}")


def _as_text(value: Any) -> Any:
    """Keep a spreadsheet from running text as a formula."""
    risky = isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@") and not is_number(value)
    return f"'{value}" if risky else value


def _write_scores(path: Path, scores: np.ndarray, flags: pd.DataFrame, table: Table) -> None:
    names = [f"PC{k + 1}" for k in range(scores.shape[1])]
    reserved = ["row", *names, *flags.columns]
    parts = [slice(k, k + _WRITTEN_ROWS) for k in range(0, len(flags), _WRITTEN_ROWS)]

    def labels(part: slice) -> pd.DataFrame:
        cells = table.labels(table.row_numbers[part] - 1).astype(object).map(_as_text)
        cells.columns = [
            f"{name} (input)" if name in reserved else _as_text(name) for name in cells
        ]
        return cells.set_axis(flags.index[part])

    with atomic_write(path) as file:
        if not all(labels(part).to_csv(index=False).isascii() for part in parts):
            file.write(codecs.BOM_UTF8)  # makes Excel read the labels as UTF-8
        for part in parts:
            numbers = pd.DataFrame(scores[part], flags.index[part], names)
            rows = pd.concat([labels(part), numbers, flags.iloc[part]], axis=1)
            file.write(rows.to_csv(index_label="row", header=part.start == 0).encode())


def _draw(path: Path, fit: Fit, summary: Summary, scores: np.ndarray, flags: pd.DataFrame) -> None:
    from matplotlib.figure import Figure  # deferred, since matplotlib is slow to load

    from jspca._plots import fit as plots

    figure = Figure((13, 4.2), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    plots.draw_loadings(left, summary)
    plots.draw_scores(middle, scores, fit.is_outlier)
    plots.draw_outlier_map(right, flags, fit.score_cutoff, fit.orthogonal_cutoff)
    with atomic_write(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=150)


def _write_files(
    arguments: argparse.Namespace, analysis: Analysis, summary: Summary, table: Table
) -> list[str]:
    """Write the scores and the plot, and return any warnings, such as for a missing glyph."""
    if not (arguments.scores or arguments.plot):
        return []
    with shown("writing"), warnings.catch_warnings(record=True) as caught:
        with quietly():
            fit, scores = analysis.fit, analysis.subspace.project(host_matrix(table.values))
        flags = pd.DataFrame(
            {name: getattr(fit, name) for name in Flags._fields}, table.row_numbers
        )
        if arguments.scores:
            _write_scores(Path(arguments.scores).resolve(), scores, flags, table)
        if arguments.plot:
            _draw(Path(arguments.plot), fit, summary, scores, flags)
    return list(dict.fromkeys(str(warning.message) for warning in caught))


def _working_cells(arguments: argparse.Namespace, n: int, p: int) -> float:
    """Count the vectors of a pass, the Gram matrices, and what another method or a slab copies."""
    k = min(n, p) if arguments.components is None else min(math.ceil(arguments.components), p)
    copies = 16 if arguments.method != "accelerated" else 0.2
    squares = 24 * p * p if p <= INFERENCE_COLUMNS else 0
    draws = 3 * (arguments.bootstrap or 0) * p * k
    return draws + (n + p) * (24 + 4 * k) + copies * n * p + squares


def _bootstrap(
    arguments: argparse.Namespace, fit: Fit, table: Table, options: dict[str, Any]
) -> Bootstrap:
    def refit(counts: np.ndarray) -> Fit:
        return analyse(table.values, len(fit.components), weights=counts, **options).fit

    with shown("resampling"):
        rows = np.ones(len(fit.support))
        return resample(
            refit, fit, rows, table.columns, arguments.bootstrap, arguments.level, arguments.seed
        )


def run(arguments: argparse.Namespace) -> int:
    """Fit the file and report."""
    _check_outputs(arguments)
    options = {
        name: getattr(arguments, name)
        for name in ("scale", "reweight", "method", "tol", "max_iter")
    }
    options |= {"center": _centre(arguments.center)}
    table = read(arguments, lambda n, p: _working_cells(arguments, n, p))
    n, p = table.values.shape
    if (arguments.components or 0) > p:
        raise ValueError(f"--components {arguments.components} exceeds the {p} columns")

    with shown("fitting"):
        level = arguments.level if p <= INFERENCE_COLUMNS else None
        analysis = analyse(table.values, arguments.components, weights=None, level=level, **options)
    fit, failures = analysis.fit, analysis.failures()
    dropped, steps = (
        int(n - fit.support.sum()),
        Steps(options["center"], arguments.scale, arguments.reweight),
    )
    summary = report(fit, table.columns, analysis.inference, arguments.level, dropped, steps)
    drawn = _bootstrap(arguments, fit, table, options) if arguments.bootstrap else None
    if drawn and drawn.failures:
        failures.append(f"{drawn.failures} bootstrap resamples did not converge")
    for message in (
        *failures,
        *[TIED] * bool(fit.tied),
        *_write_files(arguments, analysis, summary, table),
    ):
        note(f"warning: {message}")
    if fit.zero_mad.any():
        replaced = listing([table.columns[j] for j in np.flatnonzero(fit.zero_mad)])
        note(f"the MAD is zero in {replaced}, so the mean absolute deviation scales it")

    flagged = table.row_numbers[fit.is_outlier].tolist()
    if arguments.json:
        print(_as_json(fit, summary, table, flagged, drawn))
    else:
        print(f"{n} rows, {p} columns; center: {arguments.center}; scale: {arguments.scale}")
        print(f"\n{summary}")
        if drawn is not None:
            _print_bootstrap(drawn, arguments.level)
        print(f"\nOutliers ({len(flagged)}), by data row: {listing(flagged, 40) or 'none'}")
    return int(bool(failures))
