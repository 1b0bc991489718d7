"""Every tolerance of the design solver, with its reason."""

# A design is "optimal" when its efficiency bound is within this of 1.
CERTIFIED = 1e-6
# Shares typed to three digits, such as 0.333 three times, still count as summing to 1.
TYPED_SUM = 5e-3
# A share typed to six digits, such as 0.333333, still matches the one that it stands for.
TYPED_SHARE = 2e-6
# Doses that differ by this share of themselves are the same.
SAME_DOSE = 1e-9
# Shares that were computed, and limits on them, agree to rounding.
COMPUTED_SUM = 1e-12
# The same for shares that went from one problem to another.
CARRIED_SUM = 1e-10

# A gradient this close to the span of the others, relative to its size, is rounding error.
DEPENDENT = 1e-13
# A Cholesky pivot this small, relative to its diagonal entry, means a singular design.
SINGULAR = 1e-14
# The same for the covariance of one subject's visits. Below it, rounding would change the
# information by as much as CERTIFIED.
DETERMINED_VISIT = 1e-9
# Rounding error of a whitened gradient per unit of cancellation; the bound is lowered by it.
ROUNDING = 4e-16

# The mesh ignores a direction of the gradients this weak, which would otherwise be noise.
FAINT = 1e-8
# The mesh is settled when no cell holds more than this multiple of its fair share.
UNEVEN = 2.5
# Whitened gradients may move this far (about radians) across a cell and hide no peak.
RESOLVED = 0.4
# A nonlinear step of a model may cross this share of its range in a cell: less than a whole bump.
SWING = 0.7
# A cell this narrow, relative to its dose, that still holds a change holds a jump.
JUMP = 1e-10
# Doses below this share of the space count as that share in the test for a jump.
LOWEST = 1e-20
# A cell of a table may err by this share of its column's largest value. The bound then loses far
# less than CERTIFIED, unless the parameters are nearly collinear.
TABLE = 1e-11
# A second difference below this share of a gradient's size is noise, and no kink or jump.
FAINTEST_BREAK = 1e-10
# A kink within this share of a bracket from its edge is the trace of a feature outside it.
BRACKET_EDGE = 1e-6
# Doses keep this share of themselves from a break, which two programs may round differently.
BESIDE_BREAK = 1e-13
# A peak is refined until its neighbours are this close, far inside CERTIFIED.
PEAK = 1e-9
# Where 1 / p is below this, φ^p magnifies the error of a design too much to serve as ρ.
SHARP = 0.1

# The last barrier parameter: the duality gap at which the Newton finish stops.
BARRIER = 1e-13
# A step that changes the information by less than this leaves an error of about its square.
SETTLED = 1e-6
# The same for a start at a neighbouring problem's optimum, whose few steps are most of the work.
SETTLED_NEARBY = 4e-4
# Caps the stiffness of an active constraint, so that it cannot swamp the curvature.
STIFFNESS = 1e-8
# Added to the Newton matrix, relative to its diagonal, for directions in which nothing changes.
RIDGE = 1e-14
# The share of a spread-out design that keeps a singular optimum regular, for each unit of
# tolerance.
RESERVE = 0.1
# That share is needed while it gives this much of the information in some direction.
RESERVE_NEEDED = 1e-2
# A weight below this is there only to keep the information regular.
VANISHING = 1e-5
# A point this share of a mesh cell from dose 0 is at dose 0.
ZERO = 1e-6
# A point whose share of the information is below this, and which the barrier alone holds up, goes.
NEGLIGIBLE = 1e-4
# Neighbours whose whitened gradients differ by less than this merge at their mean, which changes
# the information by its square.
NEIGHBOURS = 1e-4
# Any two doses whose whitened gradients differ by less than this are interchangeable.
SAME_POINT = 1e-8
# Step of the differences in dose, as a share of a mesh cell: truncation and rounding near 1e-8.
STENCIL = 4e-3
# Added to each scenario's weight in a derivative, so that one of weight 0 has a logarithm.
LEAST_PRIOR = 1e-10
# An uncertified design with a lower bound than this is too far from the optimum for a derivative.
DIFFERENTIABLE = 0.9
