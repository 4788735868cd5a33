"""Results, `solve`, batches, derivatives, inference and resampling."""
