"""The simulation engine: samplers, designs, programs, the runner and its store."""
