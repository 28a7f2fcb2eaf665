"""How values follow from scores. A new likelihood is a file here, and a line in the table."""

from gnlr.completion.factorization import Likelihood
from gnlr.completion.likelihoods.binary import Binary
from gnlr.completion.likelihoods.counts import Counts
from gnlr.completion.likelihoods.implied import ImpliedByLoss
from gnlr.completion.likelihoods.log import Log
from gnlr.completion.likelihoods.nonnegative import NonNegative, NonNegativeCounts
from gnlr.completion.likelihoods.own_units import InOwnUnits
from gnlr.completion.likelihoods.robust import Robust
from gnlr.implicit.likelihood import Events

# Those that a user may ask for by name, and then those that follow from the data or the arguments.
BY_NAME: dict[str, type[Likelihood]] = {x.name: x for x in (Likelihood, Log, Binary, Counts)}
LIKELIHOODS: list[type[Likelihood]] = [*BY_NAME.values(), InOwnUnits, Robust, Events, ImpliedByLoss]
NON_NEGATIVE = {each.name: each for each in (NonNegative, NonNegativeCounts)}
LIKELIHOODS += NON_NEGATIVE.values()
BY_FEEDBACK = {each.feedback: each for each in (Likelihood, Events)}
