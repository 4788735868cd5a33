"""The scikit-learn estimator and its outlier diagnostics."""
