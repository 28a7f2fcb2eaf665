"""How values follow from scores. A new likelihood is a file here, and a line in the table."""

from gnlr.factorization.likelihoods.events import Events
from gnlr.factorization.likelihoods.implied import ImpliedByLoss
from gnlr.factorization.likelihoods.log import Log
from gnlr.factorization.model import Likelihood

LIKELIHOODS: tuple[type[Likelihood], ...] = Likelihood, Log, Events, ImpliedByLoss
BY_FEEDBACK = {each.feedback: each for each in (Likelihood, Events)}
