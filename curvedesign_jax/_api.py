"""The public names."""

from . import models, plots, stages
from ._files.study_file import load
from ._files.sweeps import read_sweep, sweep
from ._files.trial_data import analyze
from ._inference.analysis import Analysis, Band, SimilarityTest
from ._inference.fit import Fit, fit
from ._inference.sample_size import sample_size
from ._inference.simulation import Simulation, simulate
from ._solvers.baselines import d_optimal_design, standard_design
from ._solvers.certify import Certificate, certify, paper_bound
from ._solvers.evaluate import Evaluation, efficiency, evaluate
from ._solvers.exchange import exact_design
from ._solvers.extrapolation import extrapolation_designs
from ._solvers.rounding import ExactDesign, efficient_rounding, round_design
from ._solvers.scoring import criterion, variance
from ._solvers.solution import Solution
from ._solvers.solve import solve
from ._spec.design import Design, Observed
from ._spec.errors import CurveDesignError
from ._spec.group import Group
from ._spec.model import Model
from ._spec.problem import Problem
from ._spec.scenario import Scenario, scenarios
from ._sweep.table import grid
from ._views.report import report

__all__ = [
    "Analysis",
    "Band",
    "Certificate",
    "CurveDesignError",
    "Design",
    "Evaluation",
    "ExactDesign",
    "Fit",
    "Group",
    "Model",
    "Observed",
    "Problem",
    "Scenario",
    "SimilarityTest",
    "Simulation",
    "Solution",
    "analyze",
    "certify",
    "criterion",
    "d_optimal_design",
    "efficiency",
    "efficient_rounding",
    "evaluate",
    "exact_design",
    "extrapolation_designs",
    "fit",
    "grid",
    "load",
    "models",
    "paper_bound",
    "plots",
    "read_sweep",
    "report",
    "round_design",
    "sample_size",
    "scenarios",
    "simulate",
    "solve",
    "stages",
    "standard_design",
    "sweep",
    "variance",
]
