"""The constants of the automatic choice, each with its reason. docs/method.md tells the story.

Modules read them as `tuning.NAME` when they run, so examples/benchmarks/ablation.py can vary them.
Judge a change there, on the whole suite. The constants of self-contained detectors and models, such
as the still background, the outlier scores and the field, stand at the top of their own files.
"""

# --- Samples. Every decision reads a bounded number of entries, so it costs the same at any size.

# Enough to compare two models to about a hundredth of their loss.
SAMPLE_SIZE = 20_000
# Enough to measure one spread, or one ratio of spreads, to a few hundredths.
SMALL_SAMPLE = 4000
# With fewer entries than this, a slice's spread or a free parameter is mostly chance.
ENTRIES_PER_VARIABLE = 10
# Rival structures are fitted on at most this many entries, with at most this many components.
CHEAP_ENTRIES, CHEAP_RANK = 40_000, 24

# Data on a cluster are searched in one process, on no fewer slices than this.
FEWEST_SLICES = 200

# A problem of up to this many cells runs in plain NumPy, on one thread. That takes up to about half
# as long again, which is seldom more than a second, and compiling would take ten.
SMALL_PROBLEM = 50_000
# Beyond this rank the work grows with the rank, and a search turns to compiled code sooner.
PLAIN_RANK = 16
# An entry in a list costs plain NumPy as much as this many cells of an array.
CELLS_PER_LISTED_ENTRY = 5

# --- Slabs of a Dask array

# A slab has this many cells, which take a fit some seconds and some hundreds of megabytes.
SLAB_CELLS = 2**21
# Where samples are large it has this many samples, for as long as they fit in so many cells.
SLAB_SAMPLES, MOST_SLAB_CELLS = 24, 2**24
# The slab that is fitted is made of at most so many stretches. Each break between two looks like a
# jump in the series, so a stretch is at least this long.
MOST_STRETCHES, SHORTEST_STRETCH = 8, 50
# Slabs are filled with an eighth of each neighbour, and with no more than this many of its samples.
MOST_OVERLAP = 5000

# --- Offsets

# They are tried if the CP model leaves this share of the spread, and they alone leave at most this
# many times as much as it does.
NOISY, OFFSETS_NEAR = 0.3, 1.2
# They and the other components are refitted in turn this many times.
OFFSET_TURNS = 3

# --- Units

# Spreads that typically differ by the first ratio suggest variables. By the second they prove it,
# even among samples or along an ordered mode, and an offset that many spreads large needs a centre.
UNIT_RATIO, PLAIN_RATIO = 2, 10
# With more entries than this, one entry's part in its variable's centre is too small to tell.
SHORT_VARIABLE = 100
# More slices than this are not variables if neighbours among them are alike.
MANY_SLICES = 200
# Values have an offset if one sign outnumbers the other by this share: three to one.
ONE_SIDED = 0.5
# In a shorter table, a column may keep one sign by chance.
FEWEST_ROWS_FOR_BOUNDS = 30

# --- Ordered modes

# A shorter mode has too few neighbours to show an order.
SHORTEST_ORDERED_MODE = 8
# How many of the closest pairs stand for neighbours where entries are sparse.
CLOSEST_PAIRS = 300
# Neighbours must differ by at most this share of what any two entries do, and by this many standard
# errors less. Lists of stations or users reach 0.9 to 1.
ALIKE, ORDER_SIGNIFICANCE = 0.9, 2
# Below this share an order needs no trial: neighbours explain three quarters of the variance.
CLEARLY_ALIKE = 0.5
# One step over four steps. Tables sorted by class are above it, and so are noisy series.
DRIFT = 0.75
# Over one of this many stretches, a noisy series moves this many times further than noise would.
# Within a sorted table's classes nothing does, if there are no more than about so many.
STRETCHES, WANDER, MOST_CLASSES = 16, 3, 6
# With this many steps for each of some series, their covariance can be learned. That serves them
# better than any order among them, such as that of gauges along a river.
STEPS_PER_SERIES = 20
# The strength over the ratio of the whole variance to one step's, and the length that doubles it.
# Long series have slow components that the variogram's first step cannot see.
STRENGTH, LONG_MODE = 2, 600

# --- Validation

VALIDATION_SHARE = 0.1
# Where a few variables have all the gaps, a split still takes no more than this share of them.
MOST_OF_A_VARIABLE = 0.2
# Splits are added while fewer independent groups than this are held out.
ENOUGH_GROUPS, MOST_SPLITS = 500, 3
# Together the splits have at most this many entries. Large data gain nothing by more splits.
SPLIT_ENTRIES = 120_000
# Below this autocorrelation of the mask, gaps count as independent.
GAP_CORRELATION = 0.1
# Keys that a long table lacks often do not exist, and no one will ask for them. So its gaps are
# copied only if most of them, by this share, come in runs.
CLUMPED_KEYS = 0.5
# Gaps are copied in pieces small enough that a tenth of them is still several.
FEWEST_PATCHES = 100
# Bounds the time spent copying a mask that has hardly any gaps.
MOST_ROLLS = 30
# Of n groups, the worst this many times sqrt(n) count linearly and not by their squares.
TEMPERED_GROUPS = 4

# --- The regularization path

# The factor on the noise level at each step. The slow one serves while nearly all candidates
# survive: tensors that are barely determined lock in only within a narrow range of penalties.
FALL, SLOW_FALL, MOST_SURVIVE = 0.5, 0.85, 0.9
# The level jumps to within this many spreads of the residuals, but a warm start bears no more than
# the steepest fall.
MOST_SPREADS, STEEPEST_FALL = 2.5, 0.05
# Candidates at each step: this share of the rank, and no fewer than are nearly free to try.
GROWTH, FEWEST_CANDIDATES = 0.6, 8
# Candidates are fitted to the residuals just long enough to point somewhere useful.
CANDIDATE_ITERATIONS = 4
# With fewer entries than this in a fibre, random vectors share too little with the true ones.
SPECTRAL_BELOW = 2.0
# Trials only have to rank the penalties, and each goes on from the last.
TRIAL_ITERATIONS, TRIAL_TOL = 25, 1e-3
# A smooth model predicts no better for converging further than this.
LOOSE_TRIAL_TOL = 1e-2
# A series' scores are solved to this multiple of the share of the variance that the model leaves.
# Only the penalty sets the scores inside a gap, and it is about as weak as that share is small.
SCORE_TOL = 1e-4
# Where neighbours give most of each fill, the scores may be this many times less exact.
SHARED_SCORE_SLACK = 100
# A full step must save this share of the validation loss, which is 2% of the error, to justify the
# next and dearer one. This many doubtful steps in a row end the path.
PROGRESS, PATIENCE = 0.04, 2
# Within this many spreads of the residuals, a step that keeps hardly a candidate shows that only
# noise is left: the next one would let that noise in.
NEAR_NOISE = 2
# While residuals keep this share of the data's spread, and the level is above this share of theirs,
# a poor step says nothing.
UNEXPLAINED, LOCK_IN = 0.8, 0.3
# That holds at a costly rank only if this share of the step gains so many standard errors.
SMALL_STEP, REAL_GAIN = 0.01, 2
# While so little is explained, a trial gets this many times the iterations, up to this many entries
# times components.
PLATEAU_EFFORT, CHEAP_WORK = 3, 2e6
# From this rank on steps are dear, and no more than this many candidates enter at once.
COSTLY_RANK = 64
# The path then ends if the fill gives the CP model less than this weight, and gained no more than
# chance from the last step. Before, the fill says little: it gains once CP nears the field.
MINOR_WEIGHT = 0.5
# Backstops that ordinary data do not reach.
MOST_STEPS, MOST_RANK = 60, 1000

# --- The path with outliers

# Large outliers lose their pull under this exponent, while hard entries keep enough to come back.
OUTLIER_P = 0.5
# The threshold stays at most this many noise levels up for the sake of peaks. With more, components
# would take in the outliers below it.
MOST_HEADROOM = 3.0
# Values above a gap of this factor are gross errors and not peaks, so the threshold starts below.
GROSS_GAP = 4
# While the threshold is above the noise, a component must gain this many standard errors to stay.
# A path tries some hundreds, and one that passes by chance is there for good.
CONFIRMED = 4
# Under Huber's loss outliers never lose their pull, so its threshold is this share of a sharp one.
HUBER_SHARE = 0.4
# A smooth model that takes up this share of each entry's own noise is about to take up outliers.
MOST_LEVERAGE = 0.5
# Where the validation loss stops growing like a square, in robust standard deviations, and where a
# trial's loss turns flat, in thresholds. It is wide, so that progress on hard entries counts.
ROBUST_LOSS_WIDTH = 12
# A value that this share of the entries hold is a background, which would make medians zero.
COMMON_VALUE_SHARE = 0.25

# --- The rank

# A component is noise up to this multiple of the size that noise alone would give it. The rank is
# clear if the next one to go costs this many times more.
NOISE_SIZE, CLIFF = 1.25, 2
# Up to this rank, merging components costs too little to be worth avoiding.
SMALL_RANK = 32
# p = 1/d shrinks less than p = 2/d, so it does best at this multiple of the noise level.
SHARP_LEVEL = 1.4
# A smaller model may lose this share of the validation loss.
TIE = 0.002
# The last solve's tolerance, unless the model only approximates its data.
FINAL_TOL = 1e-4

# --- Starts with no validation

# A level at which only real components survive, and one for data that cannot spare an entry.
FIRM_LEVEL, UNVALIDATED_LEVEL = 0.5, 0.01
# A candidate grows as it settles, so it may begin at this share of the size that would survive.
PROMISING_SIZE = 0.7
# Beyond about this many entries, some slices are enough to find a start.
ENOUGH_FOR_A_START = 1_000_000

# --- The field

# It works on every cell, so a large tensor must have an entry for every few.
CELLS_PER_ENTRY, CHEAP_CELLS = 8, 400_000
# A matrix of a clear rank is compared with one Gaussian if a pass takes this many nanoseconds.
CHEAP_GAUSSIAN = 3e8
# Rival fields are compared on about CHEAP_CELLS, or as many more as hold this many groups.
FEWEST_GROUPS = 250
# With more patterns, or fewer samples behind each, a sample's own errors become a pattern.
SHARED_PATTERNS, SAMPLES_PER_PATTERN = 3, 4
# The same where the samples are steps, and the series too many for a covariance.
SERIES_PER_PATTERN = 25
# Weights are taken to lie within about one over the root of this of their prior ones.
BLEND_PRIOR = 40
# The shares of the absolute error that a root scale and a season must save, beyond a standard
# error. A season makes every fill dearer, and any second field gains a little by averaging.
ROOT_GAIN, SEASON_GAIN = 0.0, 0.02
# The same for a mixture of Gaussians on the steps of some series. It does less well on a later
# period than validation shows, since it knows only the levels that it has seen.
MIXTURE_GAIN = 0.05
# A log scale is kept, whatever its squared errors, if it saves this share of the absolute and the
# relative ones together.
LOG_GAIN = 0.1
