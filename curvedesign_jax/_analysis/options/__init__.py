"""The checked options of an analysis, a screen or a simulation. See also `ReadOptions`."""
