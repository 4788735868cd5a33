"""Compare an efficiency study with theory, and with the authors' numbers if you have them.

Usage: python benchmarks/figure4.py FOLDER [PUBLISHED.csv]

The CSV has the columns n, lambda_as_variance, p, df, method and ascov_norm, and needs a study
run with --lambda-as variance.
"""

import sys

import pandas as pd

import jspca


def report(label: str, ratios: pd.Series) -> None:
    """Print the spread of some ratios."""
    low, middle, high = ratios.quantile([0.05, 0.5, 0.95])
    print(f"{label}: median {middle:.3f}, 90% within {low:.3f} to {high:.3f}, {len(ratios)} cells")


if __name__ == "__main__":
    ours = jspca.studies.load(sys.argv[1]).summary.query("method == 'spca'")
    largest = ours.query("n == n.max()")
    report("tail_variance / theory, largest n", largest["tail_variance"] / largest["limit"])
    if len(sys.argv) > 2:
        theirs = pd.read_csv(sys.argv[2]).rename(columns={"lambda_as_variance": "lam"})
        both = ours.merge(theirs, on=["n", "lam", "p", "df", "method"], suffixes=("", "_theirs"))
        both = both.query("p <= 10 and lam >= 5")
        report("ascov_norm / published", both["ascov_norm"] / both["ascov_norm_theirs"])
