"""The keywords of `analyze`, `screen` and `simulate`, which are also the command's flags.

Nothing here imports JAX, so that the command can print its help at once.
"""
