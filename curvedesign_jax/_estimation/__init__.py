"""What the parameters are, given the data. All of it can be traced, and none of it raises.

Arrays have the cells or the slots of the parameters first, then the groups, and last the data sets,
which a CPU vectorises.
"""
