"""The settings of the search, each with its reason.

docs/architecture.md gives the algorithm, and what was lost by changing each of these.
*Work* is counted in logits, of which a core does about 400 million a second.
"""

from typing import NamedTuple

# The usual `Effort.patience`. With a third of it, the search finds half as many best maxima.
PATIENCE = 1.5


class Effort(NamedTuple):
    """A search starts no more runs after this many ``runs``, or this ``work``.

    A run is dropped if it would still trail the best after gaining at its recent rate for
    ``patience`` times its passes so far. Most runs are, and that is what makes a search fast.
    """

    runs: int
    work: float
    fresh_starts: int  # at the outset
    patience: float = PATIENCE
    perturbations: int = 0  # of the best maximum at the end, and of any that beats it


# Runs that are stepped in one pass. Fewer pay more for NumPy's calls, and more gain nothing.
PARALLEL_RUNS = 8

# The trial is patient with its fresh starts, so that any second maximum shows itself.
TRIAL = Effort(runs=16, work=4e8, fresh_starts=16, patience=6, perturbations=16)
# One full search finds the best maximum of a hard real problem about half of the time.
FULL = Effort(runs=256, work=5e8, fresh_starts=16)
# A short search serves where seeds from similar fits do most of the work.
SHORT = Effort(runs=16, work=1.5e8, fresh_starts=PARALLEL_RUNS)
# The next four efforts are a selection's. Every row starts from its over-fit, and with only 8 runs
# for that, the evidence and DSC more often miss a real expert.
OVERFITTING = Effort(runs=24, work=2e8, fresh_starts=PARALLEL_RUNS)
# The given starts alone, and then with perturbations of their best. Fresh starts seldom win.
SEEDED = Effort(runs=0, work=SHORT.work, fresh_starts=0)
PERTURBING = Effort(runs=0, work=2e8, fresh_starts=0, perturbations=16)
# The chosen row has been raced already, so one search is enough to replicate its maximum.
CONFIRMING = Effort(runs=64, work=FULL.work, fresh_starts=PARALLEL_RUNS, perturbations=16)
# The default's trial and searches together may do this much work.
BUDGET, MOST_SEARCHES = 3.2e9, 10

# Small models have few maxima, so a search makes no more runs than this for each parameter.
RUNS_PER_PARAMETER = 4
# A search ends once this many of its lineages share its best maximum.
ENOUGH_LINEAGES = 4
# A problem is easy if this share of the trial's runs agree. A quarter often agree on a hard one.
EASY_SHARE = 1 / 3
# The maxima of a search that are kept, as another penalty or more rows may reorder them.
FINALISTS = 3
# Outlying rows can leave a race's runs far short of their maxima. This many then get exact steps.
UNSETTLED_FINALISTS = 5

# The passes allowed to a run are what the search's work pays for, within these limits.
SHORTEST_RUN, LONGEST_RUN = 100, 400
# The passes between checks of the runs. A check costs about as much as a small pass.
CHECK_INTERVAL = 4
# A run has converged if it gains less than this, and than single precision's error, in two checks.
CONVERGED_GAIN, RELATIVE_ERROR = 0.01, 2e-7
# Runs that end within this many times that gain are at one maximum.
SAME_MAXIMUM = 10

# NumPy's calls in a pass cost as much as this many logits, for each run.
CALL_WORK = 12_000
# With less work than this in a pass, searches in threads would only wait for each other.
WORTH_THREADS = 60_000
# With this many blocks of rows, a pass fills the threads by itself.
ENOUGH_BLOCKS = 4


# Large data: the sizes of subsamples, and the way from one to all rows.


class SubsampleSize(NamedTuple):
    least_rows: int
    rows_per_parameter: int
    least_share: float = 0.0


# Subsamples that find starts near the maxima of all rows, and that rank those maxima rightly.
TO_START, TO_COMPARE = SubsampleSize(3000, 75), SubsampleSize(10_000, 100)
# A wide subsample shows an expert with one row in 200, which those two miss.
WIDE = SubsampleSize(50_000, 500, 0.1)
# A subsample also needs this many units for each expert, as the gate learns from units alone.
UNITS_PER_EXPERT = 200
# A subsample is thin if all rows are this many times more. Otherwise a wide one would add little.
THIN = 5
# On data that need no further expert, a search gains 0.6 to 1.3 for each parameter of one.
CHANCE_GAIN = 1.4
# A real expert emerges on a wide subsample within these passes. A spare one takes far more.
WIDE_PASSES = 48
# Steps that bring a good start close to its maximum, and those allowed to a finalist.
SHORT_RUN, LONG_RUN = 28, 300
# A copy of all rows in single precision pays for itself only beyond this many steps.
EXACT_STEPS = 10
# A maximum this far behind in the search wins neither on all rows nor without the ridge.
OUT_OF_REACH = 10


# A maximum counts as replicated once this many independent searches have ended at it.
REPLICATED = 3
