"""The acquisitions beside KG, each against brute force on GPyTorch's own kernel."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy.stats import entropy, norm

from raybo.acquisition.candidates import Candidates
from raybo.acquisition.confidence import PureExploration, UpperBound
from raybo.acquisition.custom import Custom, Surrogate
from raybo.acquisition.entropy import BLUR, EntropySearch
from raybo.acquisition.improvement import ContextualEI, ExpectedImprovement, ParallelEI
from raybo.acquisition.max_value import MaxValueEntropySearch
from raybo.acquisition.noisy import KGCP, NoisyEI
from raybo.acquisition.pointwise import each_sample, log_positive
from raybo.acquisition.policy import Policy
from raybo.acquisition.predictive import PredictiveEntropySearch
from raybo.acquisition.representers import Representers, draw
from raybo.acquisition.thompson import Thompson
from raybo.model.isolation import tensor
from raybo.model.tensors import join, normals
from tests.gps import best_after, dense, finite_differences, small_gp

DRAWS = 400_000
ROWS = tensor([[0.25, 0.3], [0.45, 0.35], [0.1, 0.5]])
# Below, a row's second column often stands for its context.
TAILS, WEIGHTS = tensor([[0.3], [0.5]]), tensor([0.25, 0.75])
GRID = join(tensor(np.linspace(0, 1, 6))[:, None], TAILS[:, None])


class Plane:
    def __init__(self):
        self.layout, self.model, self.data, self.fit = small_gp(count=7, seed=1)
        self.posterior = self.model.posterior(self.data, self.fit)
        self.noise = float(self.model.likelihood.noise.detach())

    def moments(self, rows):
        return dense(self.model, self.data.rows, self.data.values, rows)

    def samples(self, *rows):
        """[DRAWS, rows]"""
        moments = self.moments(torch.cat(rows))
        return np.random.default_rng(0).multivariate_normal(*moments, DRAWS, method="eigh")

    def measured(self, values, blur=0.0):
        std = np.sqrt(self.noise + blur * values.var())
        return values + std * np.random.default_rng(1).standard_normal(DRAWS)


@pytest.fixture(scope="module")
def plane():
    return Plane()


def quasi(count, size):
    return normals(count, size, np.random.default_rng(0)).T


def trials(rows, width=2):
    """One candidate of these rows. [P, D]"""
    return Candidates(rows[None, :, :width], rows[None, :, width:], rows[None, :, width:])


def value_of(acquisition, rows, width=2):
    return acquisition.screen(trials(rows.view(-1, 2), width))[0].exp().item()


def test_parallel_ei_is_the_expected_improvement_of_the_batchs_best(plane):
    best = plane.moments(plane.data.rows)[0].max()
    acquisition = ParallelEI(plane.posterior, tensor([best]), quasi(1024, 3)[None])
    expected = (plane.samples(ROWS).max(1) - best).clip(0).mean()
    assert value_of(acquisition, ROWS) == pytest.approx(expected, rel=0.01)


def test_parallel_ei_counts_a_repeat_once_and_never_underflows(plane):
    def log_acquisition(kind, best, rows, *more):
        return kind(plane.posterior, tensor([best]), *more).screen(trials(rows))[0].item()

    twice = log_acquisition(ParallelEI, 1.0, ROWS[[0, 0]], quasi(64, 2)[None])
    assert twice == pytest.approx(log_acquisition(ExpectedImprovement, 1.0, ROWS[:1]), abs=1e-4)
    hopeless = log_acquisition(ParallelEI, 100.0, ROWS, quasi(64, 3)[None])
    assert log_acquisition(ExpectedImprovement, 100.0, ROWS[:1]) <= hopeless < -1000


@pytest.mark.parametrize("context", [0, 1])
def test_ei_in_a_context_is_over_that_contexts_peak(plane, context):
    peaks = torch.stack([rows[plane.moments(rows)[0].argmax()] for rows in GRID])
    acquisition = ContextualEI(plane.posterior, Policy(WEIGHTS, peaks, GRID), ROWS[:0, :1])
    row = join(tensor([[0.9]]), TAILS[context])
    gain = (plane.samples(row) - plane.moments(GRID[context])[0].max()).clip(0).mean()
    assert value_of(acquisition, row, 1) == pytest.approx(float(WEIGHTS[context]) * gain, rel=0.03)


@pytest.mark.parametrize("row", ROWS)
def test_noisy_ei_is_over_the_unknown_best_of_the_tried(plane, row):
    acquisition = NoisyEI(Representers.of(plane.posterior, plane.data.rows[None]), quasi(1024, 7))
    values = plane.samples(row[None], plane.data.rows)
    expected = (values[:, 0] - values[:, 1:].max(1)).clip(0).mean()
    assert value_of(acquisition, row) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("row", ROWS)
def test_kgcp_is_the_rise_of_the_best_mean_among_the_tried(plane, row):
    model, data = plane.model, plane.data
    after = best_after(model, data, row[None], torch.cat([data.rows, row[None]]))
    expected = after - plane.moments(data.rows)[0].max()
    acquisition = KGCP(Representers.of(plane.posterior, data.rows[None]))
    assert value_of(acquisition, row) == pytest.approx(expected, rel=0.02)


def winners_and_measurement(plane, row, blur=0.0):
    values = plane.samples(row[None], *GRID)
    return values[:, 1:].reshape(DRAWS, 2, -1).argmax(2).T, plane.measured(values[:, 0], blur)


@pytest.mark.parametrize("row", ROWS)
def test_entropy_search_is_the_mutual_information_of_a_histogram(plane, row):
    winners, measured = winners_and_measurement(plane, row, BLUR)
    bins = np.searchsorted(np.quantile(measured, np.linspace(0, 1, 61)[1:-1]), measured)

    def information(winner):
        ours, theirs, both = (entropy(np.bincount(x)) for x in (winner, bins, 60 * winner + bins))
        return ours + theirs - both

    acquisition = EntropySearch(Representers.of(plane.posterior, GRID), WEIGHTS, quasi(8192, 6))
    expected = np.dot(WEIGHTS.tolist(), [information(winner) for winner in winners])
    assert value_of(acquisition, row) == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("row", ROWS)
def test_pes_in_contexts_is_the_variance_that_each_ones_winner_removes(plane, row):
    winners, measured = winners_and_measurement(plane, row)

    def information(winner):
        groups = [measured[winner == each] for each in np.unique(winner)]
        return sum(len(g) / DRAWS * np.log(measured.std() / g.std()) for g in groups if len(g) > 1)

    chances = (
        WEIGHTS[:, None] * tensor([np.bincount(w, minlength=6).tolist() for w in winners]) / DRAWS
    )
    representers = Representers.of(plane.posterior, GRID)
    acquisition = PredictiveEntropySearch([representers], [], chances[None], competes=False)
    expected = np.dot(WEIGHTS.tolist(), [information(winner) for winner in winners])
    assert value_of(acquisition, row) == pytest.approx(expected, rel=0.05)


@pytest.mark.parametrize("in_contexts", [False, True])
def test_max_value_search_is_the_variance_that_a_ceiling_removes(plane, in_contexts):
    row = ROWS[1:2]
    there = join(row[:, :1], TAILS) if in_contexts else row
    weights = WEIGHTS if in_contexts else tensor([1.0])
    values = plane.samples(row, there)
    measured, maxima = plane.measured(values[:, 0]), np.quantile(values[:, 1:], [0.4, 0.9], 0).T
    gains = [
        np.mean([np.log(measured.std() / measured[value < top].std()) for top in tops])
        for value, tops in zip(values[:, 1:].T, maxima, strict=True)
    ]
    tails = TAILS if in_contexts else None
    acquisition = MaxValueEntropySearch(plane.posterior, tensor(maxima)[:, None], weights, tails)
    assert value_of(acquisition, row) == pytest.approx(np.dot(weights.tolist(), gains), rel=0.02)


def test_draws_have_the_posteriors_moments(plane):
    drawn = draw(plane.posterior, GRID, 50_000, np.random.default_rng(0))
    for rows, values in zip(GRID, drawn[:, 0].numpy(), strict=True):
        mean, covariance = plane.moments(rows)
        assert_allclose(values.mean(1), mean, atol=0.02)
        assert_allclose(np.cov(values), covariance, atol=0.02)


def test_thompson_sampling_picks_each_row_with_its_chance_to_be_the_best(plane):
    rows, rng = GRID[0], np.random.default_rng(0)
    picks = [
        int(
            Thompson.of(plane.posterior, rows, rows[:1], rng)
            .log_acquisition(rows[:, None])
            .argmax()
        )
        for _ in range(600)
    ]
    chances = np.bincount(plane.samples(rows).argmax(1), minlength=6) / DRAWS
    assert chances.max() < 0.8
    assert_allclose(np.bincount(picks, minlength=6) / 600, chances, atol=0.06)


def test_ucb_pe_explores_by_what_pending_jobs_leave_and_only_where_the_best_could_be(plane):
    (mean,), ((variance,),) = plane.moments(ROWS[:1])
    upper = UpperBound(plane.posterior, tensor(-1.0))
    assert value_of(upper, ROWS[0]) == pytest.approx(mean + 2 * variance**0.5 + 1)
    seen = torch.cat([plane.data.rows, ROWS[1:]])
    left = dense(plane.model, seen, np.zeros(len(seen)), ROWS[:1])[1].item() ** 0.5
    after, edge = plane.posterior.fantasize(ROWS[1:], 0 * ROWS[1:, :1]), mean + 4 * variance**0.5
    inside, outside = (
        value_of(PureExploration(plane.posterior, tensor(edge + gap), after), ROWS[0])
        for gap in (-0.01, 0.1)
    )
    assert inside == pytest.approx(left)
    assert outside < 1e-3 * left


def test_a_gain_is_its_own_value_and_losses_keep_their_order():
    assert_allclose(log_positive(tensor([1e-3, 1.0, 1e9])).exp(), [1e-3, 1.0, 1e9], rtol=1e-5)
    assert (log_positive(tensor([-np.inf, -1e9, -1.0, -1e-9, 0.0, 1e-9])).diff() > 0).all()


def surrogates(plane, posterior):
    space, tail = plane.layout.space, plane.layout.target
    return [Surrogate(each, space, tail, plane.data.rows, 1.0) for each in each_sample(posterior)]


def test_a_surrogate_shows_the_posterior_and_cannot_change_it(plane):
    (model,), (mean, covariance) = surrogates(plane, plane.posterior), plane.moments(ROWS)
    model.tried[:] = 0
    points = ROWS.tolist()
    assert_allclose(model.tried, small_gp(count=7, seed=1)[2].rows)
    assert_allclose(model.mean(points), mean)
    assert_allclose(model.std(points) ** 2, covariance.diagonal())
    assert_allclose(model.covariance(points[:2], points), covariance[:2])
    assert_allclose(model.noise(points) ** 2, plane.noise)
    assert model.configs(points[:1]) == [{"x0": 0.25, "x1": 0.3}]
    with pytest.raises(ValueError, match=r"points: expected the shape \(n, 2\), got \(2,\)"):
        model.mean(points[0])


def chance_to_improve(model, points):
    return norm.cdf((model.mean(points) - model.best) / model.std(points))


def make(name, plane, posterior):
    """Each on the same random numbers, whatever the samples."""
    count = posterior.count
    tried, grid = (
        Representers.of(posterior, plane.data.rows[None]),
        Representers.of(posterior, GRID),
    )
    maxima = tensor([1.5, 2.0]).expand(2, count, -1)
    return {
        "q-ei": lambda: ParallelEI(posterior, maxima[0, :, 0], quasi(32, 2).expand(count, -1, -1)),
        "noisy_ei": lambda: NoisyEI(tried, quasi(32, 7)),
        "kgcp": lambda: KGCP(tried),
        "es": lambda: EntropySearch(grid, WEIGHTS, quasi(256, 6)),
        "pes": lambda: PredictiveEntropySearch([grid], [], tensor(1 / 12).expand(count, 2, 6)),
        "mes": lambda: MaxValueEntropySearch(posterior, maxima, WEIGHTS, TAILS),
        "custom": lambda: Custom(chance_to_improve, surrogates(plane, posterior), np.ones(2)),
        "ucb": lambda: UpperBound(posterior, tensor(0.0)),
        "pe": lambda: PureExploration(posterior, tensor(9.0), posterior),
        "thompson": lambda: Thompson.of(posterior, GRID[0], ROWS[2:], np.random.default_rng(0)),
    }[name]()


AVERAGED = ["q-ei", "noisy_ei", "kgcp", "es", "pes", "mes", "custom"]


@pytest.mark.parametrize("samples", ["fantasies", "hyperparameters"])
@pytest.mark.parametrize("name", AVERAGED)
def test_a_value_is_the_average_over_samples(name, samples):
    plane, rows = Plane(), ROWS[: 1 + (name == "q-ei")]
    if samples == "fantasies":
        surprises = tensor([[-1.0, 0.2, 1.5]])
        together = plane.posterior.fantasize(ROWS[2:], surprises)
        alone = [plane.posterior.fantasize(ROWS[2:], each) for each in surprises.split(1, 1)]
    else:
        fits = plane.fit + np.random.default_rng(0).normal(0, 0.5, (3, len(plane.fit)))
        together = plane.model.posterior(plane.data, fits)
        alone = [Plane().model.posterior(plane.data, fit) for fit in fits]
    each = [value_of(make(name, plane, posterior), rows) for posterior in alone]
    assert np.ptp(each) > 0.01 * np.mean(each)
    assert value_of(make(name, plane, together), rows) == pytest.approx(np.mean(each), rel=1e-5)


@pytest.mark.parametrize("name", [*AVERAGED, "ucb", "pe", "thompson"])
def test_gradients_pass_finite_differences(plane, name):
    acquisition, start = make(name, plane, plane.posterior), trials(ROWS[: 1 + (name == "q-ei")])
    inner = acquisition.screen(start)[1]
    points = start.points.clone().requires_grad_()
    acquisition.objective(replace(start, points=points), inner).backward()
    expected = finite_differences(
        lambda at: acquisition.log_value(replace(start, points=tensor(at)), inner).item(),
        start.points.numpy(),
    )
    assert np.abs(expected).min() > 1e-3
    assert_allclose(points.grad, expected, rtol=1e-3)
