"""How the package is compiled, cached and kept in float64. Only this layer knows XLA."""
