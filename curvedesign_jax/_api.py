"""The public names."""

from . import models, plots, stages
from ._analysis.analyze import analyze
from ._analysis.fit import fit
from ._analysis.results.analysis import Analysis
from ._analysis.results.fields import Band, SimilarityTest
from ._analysis.results.fit import Fit
from ._curves.model import Model
from ._formats.layouts.study import load
from ._planning.baselines import d_optimal_design, standard_design
from ._planning.certify import Certificate, certify, paper_bound
from ._planning.evaluate import Evaluation, efficiency, evaluate
from ._planning.exact import exact_design
from ._planning.extrapolation import extrapolation_designs
from ._planning.information import information
from ._planning.rounding import ExactDesign, efficient_rounding, round_design
from ._planning.scoring import criterion, variance
from ._planning.solution import Solution
from ._planning.solve import solve
from ._problem.design import Design, Observed
from ._problem.group import Group
from ._problem.problem import Problem
from ._problem.scenario import Scenario, scenarios
from ._runtime.compiled import enable_cache
from ._runtime.errors import CurveDesignError
from ._screening.screen import screen
from ._simulation.result import Simulation
from ._simulation.sample_size import sample_size
from ._simulation.simulated_design import SimulatedDesign, simulated_design
from ._simulation.simulation import simulate
from ._sweep.sweep import read_sweep, sweep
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
    "SimulatedDesign",
    "Simulation",
    "Solution",
    "analyze",
    "certify",
    "criterion",
    "d_optimal_design",
    "efficiency",
    "efficient_rounding",
    "enable_cache",
    "evaluate",
    "exact_design",
    "extrapolation_designs",
    "fit",
    "grid",
    "information",
    "load",
    "models",
    "paper_bound",
    "plots",
    "read_sweep",
    "report",
    "round_design",
    "sample_size",
    "scenarios",
    "screen",
    "simulate",
    "simulated_design",
    "solve",
    "stages",
    "standard_design",
    "sweep",
    "variance",
]
