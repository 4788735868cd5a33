"""Column names, columns that hold no numbers, and masks."""

import datetime
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from support import spiked

import jspca
from jspca import SpatialPCA

X = spiked(n=2000, sd=(9, 3, 1))
NAMES = {
    "text": list("abc"),
    "wavelengths": [400, 450, 500],
    "fractions": [0.5, 1.5, 2.5],
    "dates": pd.date_range("2020-01-01", periods=3),
    "tuples": pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)]),
    "positions": range(3),
}


@pytest.mark.parametrize("kind", NAMES)
def test_columns_in_another_order_are_refused(kind):
    frame = pd.DataFrame(X, columns=NAMES[kind])
    model = SpatialPCA().fit(frame)
    for call in (model.transform, model.outliers, model.bootstrap):
        with pytest.raises(ValueError, match="feature names should match"):
            call(frame.iloc[:, ::-1])
    np.testing.assert_allclose(model.transform(frame.copy()), SpatialPCA().fit_transform(X))


def test_numeric_column_names_reach_the_summary():
    model = SpatialPCA().fit(pd.DataFrame(X, columns=[400, 402.5, 405]))
    assert list(model.summary().loadings.index) == [400, 402.5, 405]
    assert list(model.fit(pd.DataFrame(X)).summary().loadings.index) == ["x0", "x1", "x2"]


def test_a_model_keeps_a_pyarrow_tables_names_and_not_its_data():
    model = SpatialPCA().fit(pa.table(dict(zip("abc", X.T, strict=True))))
    assert list(model.summary().loadings.index) == ["a", "b", "c"]
    assert len(pickle.dumps(model)) < X.nbytes / 4
    with pytest.raises(ValueError, match="feature names should match"):
        model.transform(pa.table(dict(zip("cba", X.T, strict=True))))


@pytest.mark.parametrize("fit", [jspca.fit, jspca.solve, SpatialPCA().fit])
@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize(
    "cell", ["x", datetime.date(2020, 1, 1), datetime.datetime(2020, 1, 1), datetime.timedelta(1)]
)
def test_a_column_of_text_or_dates_is_named(cell, make, fit):
    with pytest.raises(ValueError, match="column 'when' is not numeric"):
        fit(make({"a": [1.0, 2, 4], "when": [cell] * 3}))


def test_nullable_and_very_wide_columns():
    frame = pd.DataFrame({"a": pd.array([1, 2, 9], "Int64"), "b": pd.array([1, 0, 1], "boolean")})
    wide = pl.DataFrame({"a": pl.Series([1, 2, 9], dtype=pl.Int128), "b": [1.0, 0, 1]})
    for table in (frame, wide):
        assert jspca.fit(table).scales == pytest.approx(jspca.fit([[1, 1], [2, 0], [9, 1]]).scales)
    frame.loc[0, "b"] = pd.NA
    with pytest.raises(ValueError, match="NaN"):
        jspca.fit(frame)


@pytest.mark.parametrize(
    "hold",
    [lambda x: x, list, tuple, lambda x: [list(row) for row in x]],
    ids=["an array", "a list of rows", "a tuple of rows", "lists of cells"],
)
def test_masked_entries_are_refused(hold):
    masked, model = hold(np.ma.masked_greater(X[:50], 9)), SpatialPCA().fit(X)
    for call in (jspca.fit, jspca.solve, SpatialPCA().fit, model.transform, model.outliers):
        with pytest.raises(ValueError, match="masked entries"):
            call(masked)
    assert jspca.fit(hold(np.ma.masked_greater(X[:50], 1e9))).status == 0
