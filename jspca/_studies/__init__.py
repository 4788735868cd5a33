"""The paper's studies, each beside its figure, and the check of its formulas."""
