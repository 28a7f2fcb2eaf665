"""What a score has beside the factors. A new term is a file here, and a line in the table."""

from gnlr.factorization.model import Term
from gnlr.factorization.terms.biases import Biases
from gnlr.factorization.terms.events.audience import Audience
from gnlr.factorization.terms.events.neighbours import Neighbours
from gnlr.factorization.terms.events.sequence import Succession
from gnlr.factorization.terms.events.trend import Trend
from gnlr.factorization.terms.features import ColumnFeatures, RowFeatures
from gnlr.factorization.terms.times.term import Times

# They are finished, and loaded, in this order.
TERMS: tuple[type[Term], ...] = (
    Times,
    Biases,
    RowFeatures,
    ColumnFeatures,
    Neighbours,
    Succession,
    Trend,
    Audience,
)
