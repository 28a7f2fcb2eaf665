"""The defaults that were chosen by trial on real data, under the names of those data.

This file imports nothing, so that any other may read it. Sizes are for data of variance 1.
"""

# Explicit feedback: MovieLens-100K, -1M and latest-small, Jester, and synthetic ratings.
RANK = 32
FIRST_NOISE, FIRST_PRIOR_VARIANCE = 0.6, 1 / 8
VB_START_SIZE, ALS_START_SIZE = 0.12, 0.15  # small, so that the first sweep does not fit noise
BIAS_SHRINKAGE = 5.0  # entries, in the biases of a start
PATTERN_SHRINKAGE = 100.0  # the least pseudo-count of rows whose choice of cells says nothing
COUNT_SHRINKAGE = 3.0  # and that in which their number says nothing
PSEUDO_COUNT = 100.0  # of rows whose variance is the next constant times the noise's deviation
PSEUDO_VARIANCE = 1 / 8
COLD_START_POWER = 0.85  # of an id's count: how much it says about an id that has no cells

# Small matrices: synthetic ones from 12 × 7 up, and the tables that come with scikit-learn.
ANNEALED_NOISE, ANNEALED_START_SIZE = 0.01, 0.4
UNEVEN_UNITS = 3.0, 30.0  # the spreads of variances from which units are tried, and are certain
UNITS_MARGIN = 0.1  # in the free energy of each cell, by which they must then win
APART_ORIGINS = 5.0  # the spread of the ids' means, in their deviations, that counts as 1 of those
PSEUDO_COUNT_CELLS = 20_000  # with which a prior has half the pseudo-count

# Binary values and counts: the MovieLens sets as likes, the digits, Last.fm 2K and synthetic ones.
PSEUDO_SHARE_IF_KNOWN = 0.1  # of the pseudo-count, since the noise is known

# A rank that grows: the same sets as for explicit feedback.
WORTH_A_RANK = 3e-4  # the share of the held-out error that a higher rank must save

# Times and features: the same three MovieLens sets.
FIRST_TIME_VARIANCE = 0.006
FIRST_FEATURE_SHARE = 0.02  # of the variance of the rows

# The logarithmic scale: the play counts of Last.fm 2K, and synthetic ones.
HEAVY_KURTOSIS = 10.0  # that of normal values is 3, and that of star ratings about the same
LOG_MARGIN = 0.25  # in the free energy of each cell, by which it must beat each id's own unit
TESTED_QUANTILE = 0.999  # of a trial's entries, beyond which too few are seen to trust the line
SLOPE_CAUTION = 0.8  # since only too steep a line can lose to the mean

# Implicit feedback: nine sets made from Gowalla, CiteULike, Last.fm, MovieLens and Jester.
# Each setting has a first guess, and the step in which the search moves it.
UNSEEN_WEIGHT = 2.0, 2.0  # times the root of the density; a factor
EVENT_REG = 0.35, 1.4  # times the largest singular value of random events; a factor
POPULARITY = 0.15, 0.1
SMALL_COUNT = 0.1  # the quantile of the counts that has the weight 1
ROW_POPULARITY = 0.15  # on which little depends
EVENT_RANKS = 96, 384, 768  # the first, the usual last, and the last for small data
WORTH_DOUBLING = 1.01  # the gain in the held-out score for which the rank doubles again
STEPS_KEPT = 0.7  # of those by which a setting was lowered, when the rank doubles
STEP_COST = 0.002  # the share of the score that a setting must gain for each squared step

# Neighbours: Gowalla, CiteULike, Last.fm 2K, and the three MovieLens sets as clicks.
NEIGHBOURS = 300
COSINE_VOTE = 0.7
NEIGHBOUR_POPULARITY = 0.2  # the power of its count by which a column's votes are divided

# Events in time: Globo, and the three MovieLens sets, each cut by time and at each row's last.
FOLLOWERS = 100  # of each column
FOLLOWER_POPULARITY = 0.25  # as for neighbours
FEW_EVENTS = 5  # added to a column's count, since a rare one's followers are mostly chance
STEP_BACK = 0.8  # the weight of an event, as a share of that of the next
PATIENCE, LONG_ABSENCE = 2.0, 30.0  # usual waits: until an event fades, and a row's taste
FADING = 0.75  # the power of its age by which an event then fades
HOT_COLUMNS = 31  # that have an audience
AUDIENCE_SHARE = 0.06  # of the events: the latest, from which that is found
FEW_MEETINGS = 3  # added to those that are found, and to those that are expected

# Non-negative factors: the three MovieLens sets, the digits, and synthetic spectra and counts.
NONNEGATIVE_REG = 1.5  # times the deviation of the residuals, and the root of a row's count
FIRST_NONNEGATIVE_NOISE = 0.1
CENTRE_SHARE = 0.9  # of the mean row, towards which each is pulled
COUNT_PRIOR = 0.3  # the events that each number of a factor is credited with beforehand
NONNEGATIVE_TOL, WHOLE_NONNEGATIVE_TOL = 1e-4, 2e-5  # the second if no cell is missing

# Imputation: 23 public tables, among them those of docs/benchmarks.md.
TABLE_RANK, TABLE_TOL = 32, 2e-3
BLEND_PSEUDO_COUNT = 4.0  # cells' worth of belief in the first guess at a share
