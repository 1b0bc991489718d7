"""The subcommands. They import the library when they run, so that help comes at once."""

from cyclopts import App, Parameter

import curvedesign_jax as cd

from .analysing import analyze, simulate
from .planning import design, evaluate, example
from .screening import screen
from .sweeping import sweep

app = App(
    name="curvedesign",
    help=(
        "Certified optimal designs for comparing curves, and their analysis. "
        "Exit codes: 0 done, 1 not certified, 2 bad input."
    ),
    version=cd.__version__,
    default_parameter=Parameter(negative=()),
)
for _command in (example, design, evaluate, sweep, analyze, screen, simulate):
    app.command(_command)
