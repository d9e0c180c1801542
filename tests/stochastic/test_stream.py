"""Training from a stream, on a shrinkage whose best parameter has a closed form."""

import io
import itertools
import math
from collections import Counter

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.data import DataLoader, TensorDataset

from maid_torch import BilevelProblem, MAIDOptimizer, terms
from maid_torch.baselines import HOAGOptimizer
from maid_torch.lower.variables.stream import Stream
from maid_torch.outer.methods.quasi_newton import QuasiNewton
from maid_torch.solvers.fixed_iteration import fixed_accelerated

NOISE = 0.5  # With signals of variance 1, the best x is y / (1 + NOISE²).


def pairs(count, seed, size=6):
    generator = torch.Generator().manual_seed(seed)
    clean, noise = torch.randn(2, count, size, generator=generator, dtype=torch.float64)
    return clean + NOISE * noise, clean


def endless(size=6):
    return (pairs(7, seed, size) for seed in itertools.count(100))


class Rewindable:
    def __init__(self):
        self.number = 0

    def __iter__(self):
        while True:
            self.number += 1
            yield pairs(1 + self.number % 9, 100 + self.number)

    def state_dict(self):
        return {"number": self.number}

    def load_state_dict(self, state):
        self.number = state["number"]


def shrinkage(stream, count=64, size=6, each=False, **options):
    """The minimiser is y / (1 + exp θ), with one θ or with one for each entry."""
    theta = torch.nn.Parameter(torch.full((size if each else 1,), 1.0, dtype=torch.float64))
    given = {
        "lower": lambda x, y, _: 0.5 * ((x - y).square() + theta.exp() * x.square()).sum(1),
        "upper": lambda x, _, clean: 0.5 * (x - clean).square().sum(1),
        "x0": lambda y, _: y,
        "data": pairs(count, 0, size),
    }
    return BilevelProblem(**given | options, mu=1.0, upper_lipschitz=1.0, stream=stream), theta


def exact_loss(theta, noisy, clean):
    return 0.5 * (noisy / (1 + theta.detach().exp()) - clean).square().sum(1).mean().item()


def expected_loss(theta):
    kept = 1 / (1 + theta.detach().exp())
    return 0.5 * ((1 - kept) ** 2 + (NOISE * kept) ** 2).mean().item()


def loader(**options):
    return DataLoader(TensorDataset(*pairs(1003, 1)), 25, **options)  # Its last batch is short.


STREAMS = {
    "endless": endless,
    "loader": lambda: loader(shuffle=True),
    "workers": lambda: loader(num_workers=1, multiprocessing_context="fork"),
    "float32 list": lambda: [[v.float() for v in pairs(300, seed)] for seed in (1, 2, 3)],
}


@pytest.mark.filterwarnings("ignore:.*(fork|worker processes)")
@pytest.mark.parametrize("kind", STREAMS)
def test_one_parameter_is_learned_from_any_stream_and_each_step_is_proved_on_data(kind):
    problem, theta = shrinkage(STREAMS[kind]())
    optimizer, losses = MAIDOptimizer([theta], budget=250), [exact_loss(theta, *pairs(64, 0))]
    while not optimizer.done:
        optimizer.step(lambda: problem.solve(optimizer.eps))
        if (record := optimizer.history[-1])["step_size"]:
            losses.append(exact_loss(theta, *pairs(64, 0)))
            assert record["loss_lower"] <= losses[-1] <= record["loss_upper"] < losses[-2]
    assert theta.exp().item() == pytest.approx(NOISE**2, rel=0.15)


def test_a_dozen_proof_samples_are_not_overfitted_and_the_run_ends_by_itself(monkeypatch):
    noisy, clean = pairs(12, 0, 40)
    fitted = ((noisy * noisy).sum(0) / (noisy * clean).sum(0) - 1).clamp(min=1e-9).log()
    best = expected_loss(torch.tensor(NOISE**2).log())
    assert expected_loss(fitted) > 1.04 * best  # That is where full-batch steps would lead.
    monkeypatch.setattr(QuasiNewton, "step", lambda *_: pytest.fail("a full-batch step"))
    problem, theta = shrinkage(endless(40), 12, 40, each=True)
    optimizer = MAIDOptimizer([theta], batch_size=32)
    while not optimizer.done:
        optimizer.step(lambda: problem.solve(optimizer.eps))
    assert optimizer.status == "settled"
    assert "no longer lower" in optimizer.reason
    assert expected_loss(theta) < 1.01 * best


@pytest.mark.parametrize("count", [8, 512])
def test_a_unit_of_work_is_128_samples_whatever_the_data(count):
    problem, theta = shrinkage(endless(), count)
    problem.solve(1e30)
    before = problem.work
    problem.solve(1e30)
    assert problem.work - before == count / 128
    optimizer = MAIDOptimizer([theta], budget=100)
    optimizer.minimize(problem)
    began, ended, losses = optimizer.course.rounds[0]
    assert 6 <= (ended - began) * 128 / (16 * len(losses)) <= 14  # evaluations for a visit
    assert 50 < optimizer.work <= 100


def test_each_sample_of_the_stream_is_used_in_a_few_minibatches_and_none_of_the_data():
    visits, batches = Counter(), ((*pairs(8, k), 8 * k + torch.arange(8)) for k in range(1, 10**6))
    theta = torch.nn.Parameter(torch.zeros((), dtype=torch.float64))

    def upper(x, _, clean, number):
        if len(x) == 5:
            visits.update(number.tolist())
        return (x - clean).square().sum(1)

    def lower(x, y, *_):
        return ((x - y).square() + theta.exp() * x.square()).sum(1)

    data = *pairs(4, 0), torch.arange(4)
    problem = BilevelProblem(lower, upper, lambda y, *_: y, data, mu=2.0, stream=batches)
    MAIDOptimizer([theta], budget=60, batch_size=5).minimize(problem)
    assert sorted(visits) == list(range(8, 8 + len(visits)))
    assert max(visits.values()) == 8
    assert len(visits) > 120


@pytest.mark.parametrize("options", [{"l1": 0.05}, {"nonsmooth": terms.Simplex()}])
def test_terms_take_a_stream(options):
    problem, theta = shrinkage(endless(), **options)
    before = problem.solve(1e-6).loss
    MAIDOptimizer([theta], budget=30).minimize(problem)
    assert problem.solve(1e-6).loss < before - 1e-3


def test_functions_of_one_sample_and_a_structured_x_take_a_stream():
    theta = torch.nn.Parameter(torch.ones((), dtype=torch.float64))
    problem = BilevelProblem(
        lambda x, y, _: ((x["a"] - y).square() + theta.exp() * x["a"].square()).sum(),
        lambda x, _, clean: (x["a"] - clean).square().sum(),
        lambda y, _: {"a": y.new_zeros(6)},
        pairs(5, 0),
        mu=2.0,
        upper_lipschitz=2.0,
        stream=endless(),
    )
    MAIDOptimizer([theta], budget=15, batch_size=2).minimize(problem)
    assert theta.item() < 0.5


@pytest.mark.parametrize("stop", [10, 60, 150])
def test_a_stream_that_can_be_rewound_resumes_bit_for_bit(stop):
    def start(upper=None):
        problem, theta = shrinkage(Rewindable(), **({"upper": upper} if upper else {}))
        return problem, theta, MAIDOptimizer([theta], budget=60, batch_size=3)

    def upper(x, _, clean):
        if next(calls) == stop:
            raise KeyboardInterrupt
        return 0.5 * (x - clean).square().sum(1)

    problem, expected, optimizer = start()
    optimizer.minimize(problem)
    calls, (problem, theta, optimizer) = itertools.count(), start(upper)
    with pytest.raises(KeyboardInterrupt):
        optimizer.minimize(problem)
    torch.save([theta.data, problem.state_dict(), optimizer.state_dict()], file := io.BytesIO())
    saved, (problem, theta, optimizer) = torch.load(io.BytesIO(file.getvalue())), start()
    theta.data.copy_(saved[0])
    problem.load_state_dict(saved[1])
    optimizer.load_state_dict(saved[2])
    optimizer.minimize(problem)
    assert torch.equal(theta, expected)


@given(st.lists(st.integers(0, 5), min_size=1).filter(any), st.lists(st.integers(1, 9), min_size=1))
def test_a_finite_stream_is_read_in_order_again_and_again(sizes, counts):
    numbers = torch.arange(sum(sizes))
    stream = Stream(list(numbers.split(sizes)), [numbers], None)
    taken = torch.cat([stream.take(count)[0] for count in counts])
    assert torch.equal(taken, torch.arange(sum(counts)) % sum(sizes))


GOOD = pairs(200, 1)


@pytest.mark.parametrize(
    ("stream", "message"),
    [
        ([], "`stream` is empty"),
        (iter([GOOD]), "used up"),
        ([GOOD, pairs(4, 1, 7)], r"Batch 2 of `stream` has the shape \(4, 7\) in its item 0"),
        ([GOOD, (GOOD[0], GOOD[1][1:])], "Batch 2 .* in its item 1"),
        ([GOOD, GOOD[:1]], "Batch 2 .* another structure"),
        ([{"noisy": GOOD[0], "clean": GOOD[1]}], "another structure.*not dict"),
        ([GOOD, (GOOD[0].byte(), GOOD[1])], "Batch 2 .* the type torch.uint8"),
        ([GOOD, GOOD, (GOOD[0], GOOD[1] * math.nan)], "Batch 3 .* its item 1 holds NaN"),
    ],
)
def test_a_bad_batch_is_named_and_loses_nothing(stream, message):
    problem, theta = shrinkage(stream)
    optimizer = MAIDOptimizer([theta], budget=250)
    with pytest.raises(ValueError, match=message):
        optimizer.minimize(problem)
    assert theta.item() == 1
    mended, other = shrinkage(endless())
    mended.load_state_dict(problem.state_dict())
    (again := MAIDOptimizer([other], budget=250)).load_state_dict(optimizer.state_dict())
    again.minimize(mended)
    assert expected_loss(other) < 1.02 * expected_loss(torch.tensor(NOISE**2).log())


@pytest.mark.parametrize(
    ("stream", "options", "message"),
    [
        (None, {"data": TensorDataset(*GOOD)}, "Dataset.*`stream=`"),
        (None, {"data": (loader(),)}, "DataLoader.*`stream=`"),
        (TensorDataset(*GOOD), {}, "into a DataLoader"),
        ([GOOD], {"x0": GOOD[0]}, "`x0` must be a function"),
        ([GOOD], {"data": ()}, "`data` must be one or more tensors"),
        ([GOOD], {"data": (GOOD[0].clone().requires_grad_(), GOOD[1])}, "cannot be trainable"),
        ([GOOD], {"l1": torch.ones(64, 6)}, "the same for all samples"),
    ],
)
def test_a_problem_that_cannot_take_a_stream_is_refused_at_once(stream, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        shrinkage(stream, **options)


def test_nothing_ignores_the_stream():
    problem, theta = shrinkage(endless())
    for optimizer in (MAIDOptimizer([theta], direction="gradient"), HOAGOptimizer([theta])):
        with pytest.raises(ValueError, match="would ignore `stream`"):
            optimizer.step(lambda: problem.solve(0.1))
    with pytest.raises(ValueError, match=r"`stream` needs minibatches.*certify"):
        MAIDOptimizer([theta]).step(lambda: problem.certify(pairs(64, 0)[0]))
    problem, theta = shrinkage(endless(), x0=lambda *_: torch.zeros(64, 6))
    with pytest.raises(ValueError, match="`x0` must return the shapes"):
        MAIDOptimizer([theta]).minimize(problem)


@pytest.mark.parametrize("streams", [False, True])
def test_a_callback_sees_the_proposals_and_changes_nothing(streams):
    def run(callback):
        problem, theta = shrinkage(endless() if streams else None, 512)
        optimizer = MAIDOptimizer([theta], budget=130 if streams else 25, batch_size=8)
        optimizer.minimize(problem, callback=callback and (lambda m: callback(m, problem, theta)))
        return theta.item(), [record["work"] for record in optimizer.history]

    def look(moment, problem, theta):
        assert problem.solve(1e-7).loss == pytest.approx(exact_loss(theta, *pairs(512, 0)))
        seen.append((moment, theta.item()))

    seen = []
    assert run(look) == (plain := run(None))
    first = [(moment, value) for moment, value in seen if moment["step"] == 1]
    assert [moment["accepted"] for moment, _ in first] == [False] * 4 + [True]
    assert all(a["work"] < b["work"] for (a, _), (b, _) in itertools.pairwise(seen))
    assert 1 > first[0][1] > first[3][1] == pytest.approx(first[4][1], abs=0.3)
    assert [value for moment, value in seen if moment["accepted"]][-1] == plain[0]


def test_a_callback_needs_no_argument_and_must_not_change_the_problem():
    data = pairs(64, 0)
    problem, theta = shrinkage(endless(), data=data)
    with pytest.raises(ValueError, match="The callback changed the problem"):
        MAIDOptimizer([theta]).minimize(problem, callback=lambda: data[1].mul_(2))
    assert theta.item() == 1


@pytest.mark.parametrize("first_step", [1e-2, 1.0, 1e3])
def test_the_entry_solve_reaches_a_stiffening_minimum_from_any_first_step(first_step):
    optimize = pytest.importorskip("scipy.optimize")
    noisy = pairs(3, 0, 30)[0]

    def gradient(x):
        slopes = torch.nn.functional.pad(
            0.3 * x.diff() / x.diff().hypot(torch.tensor(0.05)), (1, 1)
        )
        return x - noisy - slopes.diff()

    def residual(v):
        return gradient(torch.from_numpy(v).view_as(noisy)).flatten().numpy()

    exact = optimize.least_squares(residual, noisy.flatten().numpy()).x
    x = fixed_accelerated(gradient, noisy, torch.tensor(first_step), lambda v: v, 40)
    assert np.linalg.norm(x.numpy().ravel() - exact) < 0.03 * np.linalg.norm(
        noisy.numpy().ravel() - exact
    )
