"""`jspca fit`."""

import argparse
import json
import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from jspca._arrays.files import atomic_write
from jspca._cli.reading import note, read
from jspca._core.inference import Regime
from jspca._estimator.spatial_pca import INFERENCE_COLUMNS, SpatialPCA
from jspca._estimator.standardise import CENTRES
from jspca._tables.numbers import is_number
from jspca._tables.table import Table, listing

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


def _as_json(model: SpatialPCA, table: Table, flagged: list[int]) -> str:
    result = {"columns": list(table.values.columns), "n_samples": len(table.values)}
    for name in (
        *("center", "column_scales", "components", "scales", "identified", "sign_eigenvalues"),
        *("explained_variance", "residuals", "converged", "score_cutoff", "orthogonal_cutoff"),
    ):
        result[name] = getattr(model, f"{name}_")
    inference = model.inference_ and {
        "level": model.level,
        "regime": Regime(int(model.inference_.regime)).name.lower(),
        "loading_se": model.summary().loadings["PC1 s.e."],
        **{
            name: getattr(model.inference_, name)
            for name in ("scale_se", "scale_interval", "cone_angle", "p_value")
        },
    }
    return json.dumps(_plain(result | {"outliers": flagged, "inference": inference}))


def _as_text(value: Any) -> Any:
    """Keep a spreadsheet from running text as a formula."""
    risky = isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@") and not is_number(value)
    return f"'{value}" if risky else value


def _write_scores(path: Path, model: SpatialPCA, x: pd.DataFrame, table: Table) -> None:
    names = [f"PC{k + 1}" for k in range(len(model.components_))]
    scores = pd.DataFrame(model.transform(x), x.index, names).join(model.outliers(x))
    labels = table.labels.astype(object).map(_as_text).set_axis(x.index)
    reserved = ["row", *scores.columns]
    labels.columns = [f"{name} (input)" if name in reserved else _as_text(name) for name in labels]
    with atomic_write(path) as file:
        # The mark makes Excel read non-ASCII labels as UTF-8.
        text = pd.concat([labels, scores], axis=1).to_csv(index_label="row")
        file.write(text.encode("utf-8" if text.isascii() else "utf-8-sig"))


def _draw(path: Path, model: SpatialPCA, x: pd.DataFrame) -> None:
    from matplotlib.figure import Figure  # deferred, since matplotlib is slow to load

    from jspca._plots import fit as plots

    figure = Figure((13, 4.2), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    plots.loadings(model, left)
    plots.scores(model, x, middle)
    plots.outlier_map(model, x, right)
    with atomic_write(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=150)


def run(arguments: argparse.Namespace) -> int:
    """Fit the file and report."""
    _check_outputs(arguments)
    centre = _centre(arguments.center)
    table = read(arguments, INFERENCE_COLUMNS)
    x = table.values.set_axis(table.row_numbers)
    if arguments.components > x.shape[1]:
        raise ValueError(f"--components {arguments.components} exceeds the {x.shape[1]} columns")
    names = ("scale", "reweight", "method", "tol", "max_iter", "level")
    model = SpatialPCA(arguments.components, centre, **{n: getattr(arguments, n) for n in names})

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        model.fit(x)
        flagged = x.index[model.outliers(x)["is_outlier"]].tolist()
        if arguments.scores:
            _write_scores(Path(arguments.scores).resolve(), model, x, table)
        if arguments.plot:
            _draw(Path(arguments.plot), model, x)
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        note(f"warning: {message}")
    if model.zero_mad_.any():
        replaced = listing(list(x.columns[np.flatnonzero(model.zero_mad_)]))
        note(f"the MAD is zero in {replaced}, so the mean absolute deviation scales it")

    if arguments.json:
        print(_as_json(model, table, flagged))
    else:
        print(
            f"{len(x)} rows, {x.shape[1]} columns; center: {arguments.center}; scale: {model.scale}"
        )
        print(f"\n{model.summary()}")
        print(f"\nOutliers ({len(flagged)}), by data row: {listing(flagged, 40) or 'none'}")
    return int(any(warning.category is ConvergenceWarning for warning in caught))
