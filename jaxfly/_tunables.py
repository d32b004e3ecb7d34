"""Every number that steers planning, with its reason. Tolerances are in units of `tol`."""

# --- Accuracy ------------------------------------------------------------------------------------

# What one interpolation may be off by at the edge of its band; its mean error is a sixth of that.
EDGE = 1.3
# Nodes made for this many times that error hold the widest band on which none exceeds it.
BAND = 2.5
# Beside a singularity the nearest corners set the orders, and in space the matrix as a whole does
# 7 to 30 times better. With fewer axes a corner is less of an exception, and the slack shrinks.
SLACK = 4
# A verified error up to this passes. The rest covers the scatter of an estimate from some rows.
PASS = 0.9
# Trials alone verify a plan that follows another, and so spare a compilation, up to this estimate.
SURE = 0.6
# From this estimate on, the levels that hold most of it get more nodes before anything is compiled,
# up to so many times.
WEAK, RAISES = 0.7, 2
# A first attempt that misses by less than this is mended in the same way, and keeps its blocks.
NEAR_MISS = 1.5
# Exact rows may hide an error behind a few bright ones, so this share of the estimate counts too.
BY_TRIALS = 0.75
# From this error on the adjoint is verified too, since it shows what a source spoils.
BOTH_WAYS = 1.5
# A direct sum whose rounding is so many times below `tol` gets no check.
NEGLIGIBLE = 1e3
# Derivatives for the parameters aim at 10, and planning and `replan` hold them to this.
SLOPE = 7
# The check is silent below 1 and must warn from 3, so it warns between. For a first and a second
# derivative it allows so many times more.
ALARM, DERIVATIVES = 1.7, (1, 15, 150)
# The true error may be so many times the estimate of the check.
DOUBT = 2
# A single point is odd, and summed directly, if a trial through it is off by this much.
# More than this share of them is no exception but a feature.
ODD, MOST_ODD = 100, 0.02

# --- Precision -----------------------------------------------------------------------------------

# With x64 on, float32 saves too little time below so many points to be worth its rounding in dot
# tests and finite differences. It cannot hold a `tol` below the second number.
SINGLE_FROM, SINGLE_TOL = 1 << 15, 1e-6
# Each stage rounds the phase anew, so one rounding must be so many times below `tol`. With x64 off
# the first attempt takes a chance, since 64-bit values are slow on accelerators.
HEADROOM, HEADROOM_WITHOUT_X64 = 10, 4
# Without a `tol`, phases are widened where float32 would cost more than this.
WIDEN_FROM = 1e-5

# --- The budget ----------------------------------------------------------------------------------

# With fewer entries, a direct sum takes about as long as launching the stages of a butterfly.
SMALLEST = 1 << 18
# A direct sum of more entries than this is slow enough to be worth a warning.
LARGE = 1 << 21
ATTEMPTS, MOST_ROUNDS = 4, 16
# Planning may take so many nanoseconds by the cost model, and the time of one direct sum, but of
# that at most so many for each point.
PATIENCE, PER_POINT = 3e9, 6e4
# A miss by so many times `tol` is gross. The next attempt then probes so many times more.
GROSS, GROSS_PROBES = 10, 8
# Of that, in nanoseconds: a point of a probe, in kernel entries; a line; and compiling a stage.
PROBE_POINT, PROBE_LINE, COMPILING = 4, 100, 2e8

# --- The search ----------------------------------------------------------------------------------

# Entries on which rounds are compared, and rows on which transfers are.
ROUND_SAMPLES, ROUTE_SAMPLES = 64, 16
# Lines for each axis of a pair of boxes: the nearest points, a random one, and two corners. A small
# table gets more, since a pair may be hard for a few percent of its partners only: up to the second
# number for each pair, and the third in all.
FEW_LINES, MOST_LINES, LINES = 4, 128, 20_000
# In a round with more pairs than this, those that fail are not asked how many nodes they need.
MANY_PAIRS = 2000
# Rows that stand for all, where the kernel is smooth outside this share of the pairs. Rows that
# meet those pairs follow the same route, unless they need so many times more nodes.
ENOUGH_ROWS, GAPS, BESIDE_GAPS = 256, 1e-3, 1.2
# Probes try every order below the second number, on values resampled from so many points.
LADDER = 64, 41
# A sample misses the widest bands, so it may not use more than this share of the highest order.
SAMPLED_ORDERS = 0.85
# Estimates flatter a mix of rounds: they pick among many noisy ones, and miss the lost merges.
# Fewer are lost around a singularity, the second number, where each round holds whole directions.
HEDGE = 0.25, 0.08
# The first round must bring the time down to this share of the direct sum's, which is exact; and
# to the second if verifying it could overdraw the budget.
WORTHWHILE = 0.8, 0.5
# A transfer merges at most so many directions, since each is compiled, and splits into so many.
MOST_MERGED, MOST_CHILDREN = 8, 16
# How many more halvings than merges a route may have made on the way, or the reverse.
DRIFT = 3
# Points are graded if half of them lie within this share of their extent along an axis. The second
# is for a singular kernel, whose cells would take a round for each scale.
GRADED = 0.01, 0.1
# Blocks are chosen again, up to so many times in all, if their stages take so many times the
# estimate and so many nanoseconds more.
FORMS, MISJUDGED, SECOND_LOOK = 3, 1.35, 1.5e7
# A branch is usual if this share of the pairs takes it. Only a kernel of so many additions is dear
# enough for that to matter. One with more choices than the last number is not searched.
USUAL, DEAR, CHOICES = 0.9, 60, 12

# --- Looking ahead in `replan` -------------------------------------------------------------------

# In units of the way since the last plan: as a rule, and if that is free.
AHEAD, FURTHEST = 3.0, 12.0
# Room may make an apply so many times dearer. The first try lets the rank grow by the second.
DEAREST, WIDER = 1.4, 1.5
# Radians; a band this wide doubles the nodes along an axis.
FLAT_BAND = 5.0

# --- The check -----------------------------------------------------------------------------------

# Its sample has one node for so many evaluations of an apply, and between these numbers of trials.
CHECK_SHARE, FEWEST_TRIALS, MOST_TRIALS = 100, 512, 4096
# The sample is picked from so many entries, by their error in boxes so many times wider.
CANDIDATES, STRETCH = 1 << 12, 1.3
# The share of the points, in the corners of the domain, that is favoured most.
TIP = 0.002
# A point that is so many half diagonals outside its box may have come close to a partner.
REACH = 3

# --- The cost model ------------------------------------------------------------------------------

# Nanoseconds in float32 on a two-core CPU; only the ratios matter. `python -m benchmarks.costs`
# fits them, and `_plan/cost.py` says what each one counts.
COSTS = {
    "entry": 0.25, "operation": 0.0071, "factor": 0.21, "flop": 0.0036, "tile": 46.0, "pole": 0.11,
    "product": 0.14, "move": 1.8, "take": 1.0, "put": 2.0, "copy": 0.19, "point": 1.7,
}  # fmt: skip
# How much dearer float64 makes arithmetic and moves, and two float32 parts the kernel's operations.
DOUBLE, DOUBLE_MOVE, SPLIT = 2.2, 1.5, 1.3
# Stages are slower from the points than towards them.
UPWARD = 1.25
# A further stage must save so many nanoseconds, and this share of an apply up to the third number,
# to be worth compiling.
STAGE, STAGE_SHARE, STAGE_MOST = 6e5, 0.1, 2.5e7
