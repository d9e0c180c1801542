"""The two functions of a minibatch, against dense algebra and `torch.optim.Adam`."""

from contextlib import suppress
from dataclasses import replace
from itertools import count, islice, pairwise

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from known import Smoothing, comparable, finish

from maid_torch import Energy, MAIDOptimizer
from maid_torch.lower import unwrap
from maid_torch.outer.parameters import Parameters
from maid_torch.runtime.work import Meter
from maid_torch.stochastic.batches import Batches, minibatch_indices
from maid_torch.stochastic.estimate import Estimator, Iterations
from maid_torch.stochastic.learning_rates import LayerwiseRates
from maid_torch.stochastic.update import Adam, Moments, Trajectory, Update


@given(seed=st.integers(0, 99), chunk_size=st.integers(1, 4), warm=st.booleans())
def test_with_enough_iterations_the_estimate_is_the_minibatchs_exact_gradient(
    seed, chunk_size, warm
):
    case = Smoothing(seed, direct=0.3, penalty=0.05, samples=9, start=(-2.0, -3.0))
    problem, parameters = (
        case.problem(chunk_size=chunk_size),
        Parameters([{"params": [case.theta]}]),
    )
    estimator = Estimator(*unwrap(problem.solve(1.0)), parameters, 3)
    estimator.batches.stage((indices := next(minibatch_indices(9, 3, seed)))[None])
    theta, outputs = parameters.read() + 0.5, []
    with Meter(budget=1e-9).running() as meter:
        for _ in range(2):  # It changes nothing that it reads.
            estimator.estimate(theta, Iterations(30, warm))
            outputs.append([v.tolist() for v in estimator.outputs])
    assert outputs[0] == outputs[1]
    assert meter.spent == 0
    case.noisy, case.clean = case.noisy[indices], case.clean[indices]
    assert case.theta.tolist() == theta.tolist()
    torch.testing.assert_close(estimator.z, case.exact_gradient())
    torch.testing.assert_close(estimator.loss, case.exact())


@given(seed=st.integers(0, 99), length=st.integers(2, 40), bounded=st.booleans())
def test_the_update_is_adam_with_the_mean_of_its_second_half(seed, length, bounded):
    draws = torch.randn(length + 1, 5, generator=torch.Generator().manual_seed(seed)).double()
    theta = torch.nn.Parameter(draws[0].clone())
    parameters, reach = Parameters([{"params": [theta]}]), 0.05 if bounded else torch.inf
    bounds = draws[0] - reach, draws[0] + reach
    moments = Moments(rates=LayerwiseRates().starting(parameters, draws[0], (False,)))
    now = replace(Trajectory.starting(draws[0], moments), length=length)
    ours, path = Update(parameters, now, bounds, Adam(betas=(0.7, 0.9))), []
    theirs = torch.optim.Adam([theta], 0.03, (0.7, 0.9), eps=0)
    for turn in draws[1:].split(16):
        ours.stage(now, len(turn), 0.03)
        for z in turn:
            ours.update(z, z[0], 0 * z[0])
            theta.grad = z
            theirs.step()
            path.append(theta.data.clamp_(*bounds).clone())
        now = ours.snapshot(now, len(turn))
    torch.testing.assert_close(now.theta, path[-1])
    torch.testing.assert_close(now.sums[0] / now.averaged, torch.stack(path[length // 2 :]).mean(0))
    torch.testing.assert_close(now.halfway, path[length // 2 - 1])


@given(cuts=st.sets(st.integers(1, 10), max_size=4), size=st.integers(1, 7), skip=st.integers(0, 9))
def test_on_any_shares_each_drawn_sample_is_written_once_and_padding_never(cuts, size, skip):
    whole = Smoothing(samples=11).problem().samples
    minibatches, visits = np.stack(list(islice(minibatch_indices(11, size, skip), 5))), []
    for first, end in pairwise([0, *sorted(cuts), 11]):
        data, shape = tuple(v[first:end] for v in whole.data), torch.Size([end - first, 12])
        share = replace(whole, data=data, shape=shape, first=first)
        batches = Batches(share, size, torch.zeros(shape), None, 16)
        batches.stage(minibatches)
        for indices in minibatches:
            batches.select()
            real, (x, _) = batches.real(slice(None)), batches.warm_starts(slice(None))
            own = indices[(first <= indices) & (indices < end)]
            assert torch.equal(batches.current.data_of(slice(None))[0][real], whole.data[0][own])
            batches.solved[0] = torch.where(real[:, None], x + 1, torch.nan)
            batches.advance()
        assert not batches.x.any()
        batches.commit(batches.fetch())
        visits += batches.x[:, 0].tolist()
    assert visits == np.bincount(minibatches.ravel(), minlength=11).tolist()


@pytest.mark.parametrize("name", ["estimate", "advance"])
@pytest.mark.parametrize("call", [2, 6, 17, 18])
def test_ctrl_c_in_either_half_of_a_minibatch_changes_no_step(monkeypatch, name, call):
    def run():
        case = Smoothing(samples=12, start=(-3.0, -3.0))
        problem, optimizer = case.problem(), MAIDOptimizer([case.theta], batch_size=2)
        while not optimizer.history:
            with suppress(KeyboardInterrupt):
                optimizer.step(lambda: problem.solve(optimizer.eps))
        return case.theta.tolist(), comparable(optimizer.history)

    def interrupted(*arguments):
        original(*arguments)
        if next(calls) == call:
            raise KeyboardInterrupt

    expected, original, calls = run(), getattr(Estimator, name), count(1)
    monkeypatch.setattr(Estimator, name, interrupted)
    assert run() == expected
    assert next(calls) > 25


def test_the_work_that_is_charged_is_the_evaluations_that_were_made(monkeypatch):
    case, made, estimate = Smoothing(samples=8, start=(-3.0, -3.0)), [], Estimator.estimate

    class Counting(Energy):
        __call__ = staticmethod(case.lower)

        def gradient(self, x, *data):
            made.append(len(x))
            return super().gradient(x, *data)

        def hessian(self, x, *data):
            made.append(len(x))
            product = super().hessian(x, *data)
            return lambda v: made.append(len(v)) or product(v)

        def slope(self, x, v, *data):
            made.append(len(x))
            return super().slope(x, v, *data)

    def counted(*arguments):
        made.clear()
        estimate(*arguments)
        totals.append(sum(made) / 8)

    problem, totals = case.problem(lower=Counting()), []
    optimizer = MAIDOptimizer([case.theta], batch_size=2, budget=200)
    monkeypatch.setattr(Estimator, "estimate", counted)
    finish(optimizer, problem)
    began, ended, losses = optimizer.course.rounds[0]
    assert ended - began == sum(totals[: len(losses)])
