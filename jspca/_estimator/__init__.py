"""The whole procedure: `fit`, the scikit-learn estimator, outliers and the summary."""
