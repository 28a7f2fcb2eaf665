"""What `complete` infers, how a model is judged, and that its parts can be added to."""

import json
import pickle
import sys
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl
import pytest
from scipy.special import expit

import gnlr
from gnlr.completion import terms
from gnlr.completion.factorization import Term
from gnlr.losses import Loss
from gnlr.solvers import IALS
from gnlr.solvers.learner import Learner
from gnlr.solvers.problem import Capability, Factors
from tests.problems import clicks, low_rank, plays, sampled

GIVEN = IALS(rank=5, reg=2.0, unseen_weight=0.3, popularity=0.2, neighbours=0)
RATINGS = sampled(low_rank(40, 30, 2) + 3, 0.6, noise=0.1)


def test_pairs_are_events_in_python_and_on_the_command_line(command, tmp_path):
    frame = pl.DataFrame(np.argwhere(clicks()), ["user", "item"])
    frame.write_csv(path := tmp_path / "pairs.csv")
    command("fit", path, "--rank", 4, "-o", tmp_path / "m")
    for data in (path, frame, gnlr.read(path), gnlr.Observations(*frame)):
        model = gnlr.complete(data, 4)
        assert model.feedback == "implicit"
        np.testing.assert_array_equal(model.to_dense(), gnlr.load(tmp_path / "m").to_dense())


@pytest.mark.parametrize(
    "settings", [{"feedback": "explicit"}, {"method": "als"}, {"biases": True}]
)
def test_an_argument_that_is_for_values_keeps_pairs_explicit(settings):
    counts = clicks()
    pairs = np.repeat(np.argwhere(counts), counts[counts > 0], axis=0)
    assert gnlr.complete(gnlr.Observations(*pairs.T), 2, **settings).feedback == "explicit"


def test_a_model_or_its_settings_bring_rank_and_feedback(command, tmp_path):
    first = gnlr.complete(clicks(), method=GIVEN)
    assert (first.feedback, first.settings) == ("implicit", GIVEN)
    for settings in ({"init": first}, {"method": first.settings}):
        assert gnlr.complete(clicks(), **settings).settings == GIVEN
    plain = gnlr.complete(RATINGS, 3, biases=False)
    for init in (plain, plain.result, (plain.result.U, plain.result.V)):
        assert gnlr.complete(RATINGS, init=init).result.U.shape == (40, 3)
    plain.save(tmp_path / "m")
    np.save(tmp_path / "r.npy", RATINGS)
    out = command("fit", tmp_path / "r.npy", "--init", tmp_path / "m", "--json")[1]
    assert json.loads(out)["rank"] == 3


def test_a_logistic_model_is_judged_by_its_expected_signs(command, tmp_path):
    rng = np.random.default_rng(0)
    signs = np.where(rng.random((200, 50)) < expit(3 * low_rank(200, 50, 2)), 1.0, -1.0)
    rest, held_out = gnlr.Observations(*np.nonzero(signs), signs.ravel()).split(0.2)
    model = gnlr.complete(rest, 2, method="gn", loss="logistic", reg=2)
    errors = 2 * expit(model.predict(held_out.rows, held_out.cols)) - 1 - held_out.values
    figures = gnlr.evaluate(pickle.loads(pickle.dumps(model)), held_out)
    assert figures["rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)), rel=1e-5)
    assert figures["mae"] == pytest.approx(np.mean(abs(errors)), rel=1e-5)
    assert figures["rmse"] < 0.85 * figures["baseline"]["rmse"]
    np.save(tmp_path / "s.npy", signs)
    words = "--rank", 2, "--method", "gn", "--loss", "logistic", "--reg", 2, "--holdout", 0.2
    _, out, err = command("fit", tmp_path / "s.npy", *words, "--json")
    assert (json.loads(out)["test_rmse"], err) == (pytest.approx(figures["rmse"], rel=1e-3), "")


class Poisson(Loss):
    smoothness = 20.0

    def value(self, prediction, b):
        return np.exp(prediction) - b * prediction

    def gradient(self, prediction, b):
        return np.exp(prediction) - b


class LogCosh(Loss):
    def value(self, prediction, b):
        return np.log(np.cosh(prediction - b))

    def gradient(self, prediction, b):
        return np.tanh(prediction - b)


@pytest.mark.parametrize(("loss", "link"), [(Poisson(), np.exp), (LogCosh(), lambda x: x)])
def test_a_users_own_loss_is_judged_on_the_scale_of_the_data(loss, link):
    counts = np.random.default_rng(0).poisson(np.exp(0.5 * low_rank(30, 20, 1) + 1)) * 1.0
    model = gnlr.complete(counts, 2, method="gn", loss=loss, reg=1, tol=0, max_iter=30)
    expected = np.sqrt(np.mean((link(model.to_dense()) - counts) ** 2))
    assert gnlr.evaluate(model, counts)["rmse"] == pytest.approx(expected, rel=1e-4)


def test_a_resumed_fit_does_not_choose_its_scale_again(tmp_path, monkeypatch):
    data, settings = gnlr.Observations(**plays()), {"rank": 3, "tol": 0}
    expected = gnlr.complete(data, max_iter=6, **settings)
    gnlr.complete(data, max_iter=3, checkpoint=tmp_path / "c", **settings)
    monkeypatch.setattr("gnlr.completion.vb.recipes.Chooser.recipe", pytest.fail)
    resumed = gnlr.complete(data, max_iter=6, checkpoint=tmp_path / "c", **settings)
    np.testing.assert_array_equal(resumed.to_dense(), expected.to_dense())


def test_the_log_scale_needs_no_biases():
    rest, held_out = gnlr.Observations(**plays()).split(0.2)
    model = gnlr.complete(rest, 4, biases=False)
    figures = gnlr.evaluate(model, held_out)
    assert (model.to_dense().min() > 0, figures["rmse"] < figures["baseline"]["rmse"]) == (1, 1)


class Lift(NamedTuple):
    size: float


class DiagonalLearner(Learner):
    name, capability = "a diagonal", Capability.EFFECTS

    def __init__(self, is_diagonal):
        self.is_diagonal = is_diagonal

    def refit(self, learned, left, sides, noise, sweeps):
        errors = -left.residual(Factors(sides[0].mean, sides[1].mean))
        return Lift(float(errors[self.is_diagonal].mean()) + (learned.size if learned else 0))

    def left_to_factors(self, learned, problem):
        return problem.with_values(problem.b - learned.size * self.is_diagonal)


@dataclass(frozen=True)
class Diagonal(Term):
    """One more number for all the cells (i, i)."""

    name = "a diagonal"

    size: float

    @classmethod
    def learner(cls, inputs, problem):
        return DiagonalLearner(inputs.cells.rows() == inputs.cells.cols())

    @classmethod
    def finished(cls, model, outcome, learner, learned):
        return model.plus(cls(learned.size))

    def effects(self, backend, rows, cols, times):
        return self.size * (rows == cols), 0.0 * rows

    def arrays(self, model):
        return {"diagonal": self.size}

    @classmethod
    def loaded(cls, saved, model):
        return model.plus(cls(saved.optional("diagonal")))


def test_a_new_term_is_one_class_and_one_line(monkeypatch):
    for module in ("completion.fitter", "storage.model_format"):
        monkeypatch.setattr(sys.modules[f"gnlr.{module}"], "TERMS", (Diagonal, *terms.TERMS))
    truth = low_rank(60, 60, 2) + 5 * np.eye(60)
    data = sampled(truth, 0.7, noise=0.1)
    model = pickle.loads(pickle.dumps(gnlr.complete(data, 2)))
    for each in (model, model.fold_in(data)):
        np.testing.assert_allclose(each.predict(range(60), range(60)), truth.diagonal(), atol=0.3)
    assert gnlr.evaluate(model, truth)["rmse"] < 0.1
    with pytest.raises(gnlr.InputError, match="gn cannot handle a diagonal; use the method 'vb'"):
        gnlr.complete(data, 2, method="gn")
