"""Maximum likelihood fits of curves to data, with their noise and their uncertainty.

Arrays have the cells or the slots of the parameters first, then the groups, and last the data sets,
which a CPU vectorises.
"""
