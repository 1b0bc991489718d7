"""The largest sizes accepted. Each is well above real use and keeps memory within a laptop's."""

GROUPS = 64
CURVES = 1_000_000
CONTRASTS = 2_016
LEVELS = 200
PARAMETERS = 64
DOSES = 10_000
VARIABLES = 32
VISITS = 100
ARMS = 10_000_000
# Points of named variables in one design or measure.
POINTS = 300_000
SCENARIOS = 2_000
SCENARIO_ROWS = 10_000_000
SUBJECTS = 1_000_000_000
MESH = 100_000
PARTICLES = 100_000
STEPS = 1_000_000
REPLICATES = 1_000_000
SWEEP_ROWS = 100_000_000
FORMULA_LENGTH = 2_000
FORMULA_DEPTH = 50
STUDY_BYTES = 5_000_000
DATA_BYTES = 500_000_000
# Entries of one working array, where sizes that are fine alone multiply.
WORKSPACE = 100_000_000
# The same for thousands of scenarios, whose memory is in proportion to their number.
WORKSPACE_OF_SCENARIOS = 1_500_000_000
# Entries of all the tables that stand in for costly models.
TABLES = 25_000_000
SUBSETS = 50_000
