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
    founders: int  # fresh starts at the outset
    patience: float = PATIENCE
    challenges: int = 0  # shakes of the best maximum at the end, and of any that beats it


# Runs that are stepped in one pass. Fewer pay more for NumPy's calls, and more gain nothing.
LANES = 8

# The trial is patient with its fresh starts, so that any second maximum shows itself.
TRIAL = Effort(runs=16, work=4e8, founders=16, patience=6, challenges=16)
# One full search finds the best maximum of a hard real problem about half of the time.
FULL = Effort(runs=256, work=5e8, founders=16)
# A short search serves where seeds from similar fits do most of the work.
SHORT = Effort(runs=16, work=1.5e8, founders=LANES)
# A selection makes the next four. Its over-fit feeds every row: with 8 runs, the evidence and DSC
# more often miss a real expert.
OVERFITTING = Effort(runs=24, work=2e8, founders=LANES)
# The given starts alone, and then with shakes of their best. Fresh starts all but never beat those.
SEEDED = Effort(runs=0, work=SHORT.work, founders=0)
PERTURBING = Effort(runs=0, work=2e8, founders=0, challenges=16)
# A choice has had those, so one search serves to replicate its maximum.
CONFIRMING = Effort(runs=64, work=FULL.work, founders=LANES, challenges=16)
# The default's trial and searches together may do this much work.
BUDGET, MOST_SEARCHES = 3.2e9, 10

# Small models have few maxima, so a search makes no more runs than this for each parameter.
RUNS_PER_PARAMETER = 4
# A search ends once this many of its lines share its best maximum.
ENOUGH_LINES = 4
# A problem is easy if this share of the trial's runs agree. A quarter often agree on a hard one.
EASY_SHARE = 1 / 3
# The maxima of a search that are kept, as another penalty or more rows may reorder them.
FINALISTS = 3
# Far rows can leave a race's runs hundreds short of their maxima. This many then get exact steps.
UNSETTLED_FINALISTS = 5

# The passes allowed to a run are what the search's work pays for, within these limits.
SHORTEST_RUN, LONGEST_RUN = 100, 400
# The passes between checks of the runs. A check costs about as much as a small pass.
CHECK_INTERVAL = 4
# A run has converged if it gains less than this, and than single precision's error, in two checks.
CONVERGED_GAIN, RELATIVE_ERROR = 0.01, 2e-7
# Runs that end within this many times that gain are at one maximum.
SAME_MAXIMUM = 10

# NumPy's calls in a pass cost as much as this many logits, for each lane.
CALL_WORK = 12_000
# With less work than this in a pass, searches in threads would only wait for each other.
WORTH_THREADS = 60_000
# With this many blocks of rows, a pass fills the threads by itself.
ENOUGH_BLOCKS = 4


# Large data: the sizes of subsamples, and the way from one to all rows.


class Size(NamedTuple):
    least_rows: int
    rows_per_parameter: int
    least_share: float = 0.0


# Subsamples that find starts near the maxima of all rows, and that rank those maxima rightly.
TO_START, TO_COMPARE = Size(3000, 75), Size(10_000, 100)
# A wide subsample shows an expert with one row in 200, which those two miss.
WIDE = Size(50_000, 500, 0.1)
# With long groups those rows are few units, and the gate learns from units alone.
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
