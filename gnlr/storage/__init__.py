"""Saved models and pickled estimators: the archive, today's format, and every migration.

docs/saved-models.md has the arrays that a score needs, and these are the others. An array is absent
if the model has no use for it. A name that starts with … has a `row` form and a `col` form, and w
is the rank, plus 1 if there are biases. Priors, ridges and variances are for (values − mean) /
scale, weights / mean_weight, factors / √scale and biases / scale.

objective, seconds, converged, status, backend, residual, held_out_residual, certificate
    The `Result`.
scale, mean_weight, average
    The units of values and weights, and the training mean.
…_ridge (1 × w), ridge_by_count
    The penalty of a new id, perhaps times the root of its count.
…_prior (w + 2 × w)
    The regression for its prior mean.
noise, …_variance
    The variances of an observation and of each number in the factors, with the bias last.
…_centre
    The typical rows, which were shifted to zero. Priors and variances are from before that shift.
link
    For the log scale: origin, unit, lowest, highest, offset and slope. Scores are for asinh((value
    − origin) / unit), and a prediction is offset + slope · sinh(clipped score).
unseen_weight, reg, popularity, least_count
    Settings for events. A count c weighs log₂(1 + c / least_count).
…_counts, mean_counts
    Each id's number of cells with events, and their means. A row with none scores col_counts /
    rows.
time_origin, time_scales, time_priors
    The first second; each scale's owner (rows, columns or everyone) and power s of two seconds; its
    prior variance.
time_keys_k, time_means_k, time_variances_k
    For scale k, each period's key, which is (owner · 2³⁴ + seconds) // 2ˢ; its effect; and the
    variance of that plus the coarser effects.
time_rows, time_cols
    Each id's number as an owner, or −1 if it was added later.
…_feature_codes
    JSON that says how features are encoded.
…_feature_alone, …_feature_alone_variance
    From features to the factor of an id with no cells.
…_feature_prior, …_feature_prior_means
    From features to their part of the prior mean.
…_noise, …_noise_prior, heaviest_weight
    Noise scales, their prior's degrees of freedom, and the cap on weights.
…_units
    Each id's origin and scale. A value is origin + scale · score.
binary
    The coding of no, the share of yes, and a typical score's variance s². The log-odds are score /
    √(1 + πs²/8).
counts
    The mean count (at most 1), the highest score, the dispersion, and s². The log rate is score +
    s²/2, up to the highest.
huber
    The median, the first cutoff, delta, and whether that was learned.
nonnegative, loss_scale
    The likelihood of non-negative factors; the values that a loss's scores stand for.
…_order, …_index
    A wide frame's labels, for `to_frame`.
alignment
    The rotation that `embeddings` applies.
numbered
    Whether ids were integers before text joined them.
event_offsets, event_columns, event_times, half_life, usual_wait
    Every event, oldest first; popularity's half-life and the median wait, in seconds.
neighbours, sequence, trend, audience
    The weights of the terms that re-rank. The trend's three are its strength after an absence, that
    straight after an event, and the weight of everyone's taste.
follower_offsets, follower_columns, follower_strengths
    What follows each column.
bounds, is_bounded, bounds_side
    The least and the greatest prediction, whether each end holds, and the side whose ids have their
    own.
…_covariance
    The covariances between each id's components, packed, after belief propagation.
…_stretch
    A factor on each id's deviations. The last is for an unknown id.
seen_values, seen_weights, seen_times
    What each observed cell said. Where there is a `_step` of the same name, they are whole numbers
    of that.
fitted_counts
    Each column's cells in the fit, once more have been folded in.
choice_of_rows, choice_of_cols
    For lists from ratings: what a cell of each column adds to its row's vector, and each column's
    own.
…_feature_typical, …_feature_typical_count
    For events: each id's factor by its features alone, and the count at which that has faded out.
…_ambiguity
    Factors whose products are the fits from other starts, less the model. A score is the mean over
    all the fits.
"""
