"""From data to decision: fits, bands, tests and simulation."""
