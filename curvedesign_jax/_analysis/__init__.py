"""What the data say of a comparison: fits, bands, tests and checks."""
