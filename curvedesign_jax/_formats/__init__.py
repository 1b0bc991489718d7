"""How files are read and results are written. Nothing here computes."""
