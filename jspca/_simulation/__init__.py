"""Data models, the simulation engine, its result store, and the paper's studies."""
