"""An option works, or says that it has no effect."""

import warnings

import pytest
import torch
from known import Smoothing

from maid_torch import ErrorConstants, MAIDOptimizer, argmin, terms


def one_step(samples=4, whole=False, problem=(), **options):
    case = Smoothing(samples=samples)
    closed = {"lower": lambda x, *_: case.lower(x, case.noisy, None) + 0 * case.noisy[:, 0]}
    built = case.problem(**closed if whole else {}, **dict(problem))
    optimizer = MAIDOptimizer([case.theta], **options)
    optimizer.step(lambda: built.solve(optimizer.eps))
    return optimizer


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("batch_size", {"samples": 1, "batch_size": 256}),
        ("batch_size", {"whole": True, "batch_size": 2}),
        ("batch_size", {"direction": "gradient", "batch_size": 2}),
        ("memory", {"direction": "gradient", "memory": 5}),
        ("chunk_size", {"whole": True, "problem": {"chunk_size": 2}}),
        ("lower_lipschitz", {"problem": {"l1": 0.1, "lower_lipschitz": 9.0}}),
        ("lower_lipschitz", {"problem": {"mu": None, "convex": False, "lower_lipschitz": 9.0}}),
        ("error_constants", {"problem": {"mu": None, "error_constants": ErrorConstants(1.0)}}),
    ],
)
def test_one_that_cannot_work_says_so_once(name, options):
    with pytest.warns(UserWarning, match=f"`{name}` has no effect") as caught:
        one_step(**options)
    assert len(caught) == 1


@pytest.mark.parametrize(
    "options",
    [
        {"samples": 1},
        {"samples": 1, "batch_size": 1},
        {"batch_size": 4},
        {"batch_size": 10**9},
        {"whole": True, "batch_size": 4, "problem": {"chunk_size": 4}},
        {"direction": "gradient"},
        {"direction": "gradient", "batch_size": 4},
        {"problem": {"mu": None}},
    ],
)
def test_defaults_and_switching_minibatches_off_are_silent(options):
    with warnings.catch_warnings(action="error"):
        one_step(**options)
        argmin(lambda x: (x - 1).square().sum(), torch.zeros(2))


def test_fista_takes_its_constant_with_a_term_too():
    """A constant that is far too large makes its steps short."""

    def work(constant):
        problem = Smoothing().problem(
            nonsmooth=terms.L1(0.1), solver="fista", lower_lipschitz=constant
        )
        assert problem.solve(1e-4).converged
        return problem.work

    assert work(1e3) > 3 * work(10.0)
