"""What a score has beside the factors. A new term is a file here, and a line in the table."""

from gnlr.completion.factorization import Term
from gnlr.completion.terms.ambiguity import Ambiguity
from gnlr.completion.terms.biases import Biases
from gnlr.completion.terms.choice import Choice
from gnlr.completion.terms.features import ColumnFeatures, RowFeatures
from gnlr.completion.terms.order import Order
from gnlr.completion.terms.stretch import Stretch
from gnlr.completion.terms.times.term import Times
from gnlr.implicit.terms.audience import Audience
from gnlr.implicit.terms.neighbours import Neighbours
from gnlr.implicit.terms.sequence import Succession
from gnlr.implicit.terms.trend import Trend

# They are finished, and loaded, in this order.
TERMS: tuple[type[Term], ...] = (
    Times,
    Biases,
    Order,
    Ambiguity,
    Stretch,
    RowFeatures,
    ColumnFeatures,
    Choice,
    Neighbours,
    Succession,
    Trend,
    Audience,
)
