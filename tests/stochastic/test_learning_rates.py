"""Rounds on networks, whose layers start at zero or differ in scale, and on large sets."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from known import Smoothing, scheduled
from torch import nn

from maid_torch import BilevelProblem, Energy, MAIDOptimizer
from maid_torch.stochastic.length import RoundLength
from maid_torch.stochastic.plan import Plan
from maid_torch.stochastic.schedule import Schedule
from maid_torch.stochastic.update import orthogonalised

SAMPLES = 1024


class Shrinkage(Energy):
    """A network reads off each sample how far to shrink its entries. Each layer's weights are
    stored at a scale of their own, which leaves the function as it is."""

    def __init__(self, scales=(1, 1, 1), last=0.0):
        torch.manual_seed(0)
        self.cues = torch.randn(SAMPLES, 8).double()
        spreads = (2 * torch.tanh(self.cues @ torch.randn(8, 12).double() / 2)).exp()
        self.clean = spreads * torch.randn_like(spreads) / 2
        self.noisy = self.clean + torch.randn_like(spreads)
        starts = torch.randn(32, 8) / 5, torch.randn(32, 32) / 10, last * torch.randn(12, 32)
        self.weights = [nn.Parameter((s * w).double()) for s, w in zip(scales, starts, strict=True)]
        self.scales = scales

    def prepare(self, cues, noisy, clean):
        first, second, last = (w / s for w, s in zip(self.weights, self.scales, strict=True))
        return noisy, (((cues @ first.T).tanh() @ second.T).tanh() @ last.T).exp()

    def __call__(self, x, noisy, penalties):
        return 0.5 * ((x - noisy).square() + penalties * x.square()).sum(1)

    def exact(self, rows=slice(None)):
        noisy, penalties = self.prepare(self.cues[rows], self.noisy[rows], None)
        return 0.5 * (noisy / (1 + penalties) - self.clean[rows]).square().sum(1).mean()

    def one_round(self):
        """Return the exact loss after it, and its minibatches."""
        problem = BilevelProblem(
            self,
            lambda x, cues, noisy, clean: 0.5 * (x - clean).square().sum(1),
            self.noisy,
            (self.cues, self.noisy, self.clean),
            mu=1.0,
            upper_lipschitz=1.0,
        )
        optimizer = MAIDOptimizer(self.weights, batch_size=32)
        scheduled(optimizer, length=RoundLength(first_epochs=4))
        optimizer.step(lambda: problem.solve(optimizer.eps))
        return self.exact().item(), len(optimizer.course.rounds[0][2])


@pytest.fixture(scope="module")
def tuned():
    """The first loss, and the best that Adam reaches on exact gradients in 128 minibatches."""
    losses = []
    for rate in (0.003, 0.01, 0.03, 0.1):
        optimizer = torch.optim.Adam((case := Shrinkage()).weights, rate)
        for rows in torch.cat([torch.randperm(SAMPLES) for _ in range(4)]).split(32):
            optimizer.zero_grad()
            case.exact(rows).backward()
            optimizer.step()
        losses.append(case.exact().item())
    return Shrinkage().exact().item(), min(losses)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scales", "last"),
    [
        ((1, 1, 1), 0),
        ((1e-3, 1e3, 1), 0),
        ((1e3, 1e-3, 1e-3), 0),
        ((1, 20, 1e3), 0),
        ((1, 1, 1), 1e-4),
        ((1e2, 1e-2, 1e2), 0.1),
    ],
)
def test_layers_of_any_scale_learn_at_the_pace_of_a_tuned_adam(tuned, scales, last):
    first, best = tuned
    loss, minibatches = Shrinkage(scales, last).one_round()
    assert minibatches == 128
    assert first - loss > 0.9 * (first - best)


class Smoothed(Energy):
    """A network reads off a signal how strongly to smooth it at each place."""

    def __init__(self, last, zero):
        torch.manual_seed(0)
        self.clean = (torch.randn(256, 1, 48) * (torch.rand(256, 1, 48) < 0.08)).cumsum(2)
        self.noisy, self.last = self.clean + 0.2 * torch.randn_like(self.clean), last
        first, second = nn.Conv1d(1, 8, 5, padding=2), nn.Conv1d(8, 8, 3, padding=1)
        self.network = nn.Sequential(first, nn.GELU(), second, nn.GELU(), nn.Conv1d(8, 1, 1))
        for parameter in self.network[-1].parameters() if zero else ():
            nn.init.zeros_(parameter)

    def prepare(self, noisy, clean):
        return noisy, self.last(self.network(noisy.diff()))

    def __call__(self, x, noisy, weights):
        return 0.5 * ((x - noisy).square().sum((1, 2)) + (weights * x.diff().square()).sum((1, 2)))

    @torch.no_grad()
    def exact(self):
        weights, d = self.prepare(self.noisy, None)[1], torch.eye(48).diff(dim=0)
        x = torch.linalg.solve(torch.eye(48) + d.T * weights @ d, self.noisy.mT).mT
        return 0.5 * (x - self.clean).square().sum().item() / len(x)


@pytest.mark.slow
@pytest.mark.parametrize("zero", [False, True])
@pytest.mark.parametrize(
    "last",
    [lambda u: 8 * u.sigmoid(), lambda u: 2 * nn.functional.softplus(u), lambda u: (1 + u) ** 2],
    ids=["sigmoid", "softplus", "nothing"],
)
def test_a_networks_weights_do_not_run_away_whatever_it_ends_in(last, zero, monkeypatch):
    case, failures = Smoothed(last, zero), []
    monkeypatch.setattr(Schedule, "after_failure", lambda *_: failures.append(1))
    problem = BilevelProblem(
        case,
        lambda x, _, clean: 0.5 * (x - clean).square().sum((1, 2)),
        case.noisy,
        (case.noisy, case.clean),
        mu=1.0,
        upper_lipschitz=1.0,
    )
    before, optimizer = case.exact(), MAIDOptimizer(case.network.parameters(), batch_size=8)
    optimizer.step(lambda: problem.solve(optimizer.eps))
    assert not failures
    assert case.exact() < 0.6 * before
    assert max(weights.abs().max() for weights in case.network.parameters()) < 15


@pytest.mark.slow
def test_a_map_of_logarithms_that_starts_at_zero_learns_too():
    spreads = torch.linspace(-2, 0, 144).double().view(12, 12).exp()
    clean = spreads * torch.randn(512, 12, 12).double()
    noisy, logs = clean + torch.randn_like(clean), nn.Parameter(torch.zeros(12, 12).double())

    def exact(logs):
        return 0.5 * (noisy / (1 + logs.exp()) - clean).square().sum().item() / len(clean)

    problem = BilevelProblem(
        lambda x, y, _: 0.5 * ((x - y).square() + logs.exp() * x.square()).sum((1, 2)),
        lambda x, _, clean: 0.5 * (x - clean).square().sum((1, 2)),
        noisy,
        (noisy, clean),
        mu=1.0,
        upper_lipschitz=1.0,
    )
    first, optimizer = exact(logs), MAIDOptimizer([logs], batch_size=16)
    optimizer.step(lambda: problem.solve(optimizer.eps))
    assert first - exact(logs) > 0.9 * (first - exact(-2 * spreads.log()))


@given(rows=st.integers(2, 20), columns=st.integers(2, 20), size=st.floats(-12, 12))
def test_a_layers_direction_keeps_its_singular_vectors_and_evens_their_values(rows, columns, size):
    left, _, right = torch.linalg.svd(torch.randn(rows, columns).double(), full_matrices=False)
    values = 10**size * torch.logspace(0, -2, len(right)).double()
    found = left.T @ orthogonalised(left * values @ right) @ right.T / max(rows, columns) ** 0.5
    torch.testing.assert_close(found, found.diag().diag())
    assert ((found.diag() > 0.6) & (found.diag() < 1.25)).all()


@pytest.mark.slow
def test_the_first_round_does_not_grow_with_the_set():
    lengths = []
    for samples in (400, 4000):
        case = Smoothing(samples=samples, start=(-3.0, -3.0))
        problem, optimizer = case.problem(), MAIDOptimizer([case.theta], batch_size=4)
        optimizer.step(lambda p=problem, o=optimizer: p.solve(o.eps))
        lengths.append(len(optimizer.course.rounds[0][2]))
    assert lengths[0] == lengths[1] < 400


@pytest.mark.parametrize(
    ("climb", "noise", "length"), [(0.0, 0.1, 192), (0.5, 0.1, 5000), (0.0, 2.0, 5000)]
)
def test_a_large_budget_is_filled_unless_the_gains_have_surely_levelled_off(climb, noise, length):
    plan = Plan(0.03, 192, proof=2000)
    gains = 1 + climb * np.linspace(-1, 0, 192) + noise * np.random.default_rng(0).normal(size=192)
    assert (
        RoundLength().fitted(plan, 192, 192, 1.0, 5000 - 192 + plan.proof, gains=lambda: gains)
        == length
    )


def test_prepared_data_and_their_graph_are_held_for_one_chunk():
    case, seen = Shrinkage(), set()
    prepare = case.prepare

    def watched(*data):
        results = prepare(*data)
        seen.add((len(data[0]), results[1].requires_grad))
        return results

    case.prepare = watched
    data = case.cues, case.noisy, case.clean
    problem = BilevelProblem(
        case,
        lambda x, *_: x.square().sum(1),
        case.noisy,
        data,
        mu=1.0,
        upper_lipschitz=2.0,
        chunk_size=128,
    )
    problem.solve(1.0)
    assert max(count for count, _ in seen) == 128
    for _ in range(2):
        seen.clear()
        problem.solve(1e-6)
    assert seen == {(128, False), (1, True)}  # One sample shows which parameters are in use.
