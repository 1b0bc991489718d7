"""Certified optimal designs for comparing two regression curves."""

from . import models
from ._spec.design import Design, Observed
from ._spec.errors import CurveDesignError
from ._spec.group import Group
from ._spec.model import Model
from ._spec.problem import Problem
from ._spec.scenario import Scenario, scenarios
from ._solvers.solution import Solution
from ._solvers.solve import solve
from . import stages
from ._solvers.scoring import criterion, variance
from ._solvers.certify import Certificate, certify, paper_bound
from ._solvers.evaluate import Evaluation, efficiency, evaluate
from ._solvers.rounding import ExactDesign, efficient_rounding, round_design
from ._solvers.exchange import exact_design
from ._solvers.baselines import d_optimal_design, standard_design
from ._solvers.extrapolation import extrapolation_designs
from ._files.study_file import load
