"""`python -m curvedesign_jax` is the command `curvedesign`."""

from ._cli import main

if __name__ == "__main__":
    main()
