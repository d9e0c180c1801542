"""A user's own loop, for test_distributed.py to start on two ranks."""

import os

import pytest
import torch
import torch.distributed as dist
from known import MODES, Smoothing

from maid_torch import MAIDOptimizer
from maid_torch.runtime.launch import launched_ranks

rank = int(os.environ["RANK"])
mine = slice(0, 1) if rank == 0 else slice(1, 4)
sent, all_reduce = [], dist.all_reduce
dist.all_reduce = lambda tensor, *a, **k: (sent.append(tensor.numel()), all_reduce(tensor, *a, **k))


def train(direction, shared, steps=4, fail=False, batch_size=None):
    case, calls = Smoothing(samples=4, direct=0.2, penalty=0.05), []
    start = case.theta.detach().clone()

    def lower(*arguments):
        if fail and rank == 1 and not torch.equal(case.theta, start):
            raise ZeroDivisionError("only here")
        return case.lower(*arguments)

    data = case.noisy[mine], case.clean[mine]
    part = {"x0": data[0], "data": data, "process_group": dist.group.WORLD} if shared else {}
    problem, optimizer = (
        case.problem(lower=lower, **part),
        MAIDOptimizer([case.theta], direction=direction, batch_size=batch_size),
    )
    for _ in range(steps):
        optimizer.step(lambda: calls.append(1) or problem.solve(optimizer.eps))
    return case.theta.detach(), len(calls)


def streamed(kind, batch_size=3):
    """With ``kind`` "own" each rank has its own data and stream, and rank 1 a callback."""
    case, other = Smoothing(samples=4), Smoothing(samples=50)
    data, part = (case.noisy, case.clean), {}
    batches = list(zip(other.noisy.split(7), other.clean.split(7), strict=True))
    if kind in ("own", "faulty"):
        data, batches = [v[mine] for v in data], batches[rank::2]
        part = {"process_group": dist.group.WORLD}
    if kind == "faulty" and rank == 1:
        batches[2] = [v * torch.nan for v in batches[2]]
    problem = case.problem(x0=lambda noisy, _: noisy, data=data, stream=batches, **part)
    problem = problem.shard(dist.group.WORLD) if kind == "sharded" else problem
    optimizer = MAIDOptimizer([case.theta], budget=15, batch_size=batch_size)
    optimizer.minimize(problem, callback=(lambda: None) if rank and kind == "own" else None)
    assert optimizer.history[0]["decrease"] > 0
    return case.theta.detach()


with launched_ranks(torch.device("cpu")):
    for direction in MODES:
        torch.testing.assert_close(train(direction, shared=True), train(direction, shared=False))
    rounds = (train("lbfgs", shared, batch_size=2) for shared in (True, False))
    torch.testing.assert_close(*rounds)
    assert 0 < max(sent) <= 6  # The hypergradient and a few scalars, never a sample of 12.
    with pytest.raises(ZeroDivisionError, match="only here"):
        train("lbfgs", shared=True, fail=True)
    with pytest.raises(ZeroDivisionError, match="only here"):  # in the middle of a turn
        train("lbfgs", shared=True, fail=True, batch_size=2)
    torch.testing.assert_close(streamed("sharded"), streamed("alone"))
    dist.all_gather_object(thetas := [None, None], streamed("own"))
    assert torch.equal(*thetas)
    with pytest.raises(ValueError, match="Batch 3 of `stream` is not finite"):
        streamed("faulty")
    case = Smoothing(samples=4, penalty=0.05)
    whole, part = case.problem(), case.problem().shard(dist.group.WORLD)
    found = [p.hypergradient(p.solve(1e-3), [case.theta], 1e-3) for p in (whole, part)]
    torch.testing.assert_close(*found)
    assert (found[1][0][0] - case.exact_gradient()).norm() <= found[1][1]
    wrapped = torch.nn.parallel.DistributedDataParallel(torch.nn.ParameterList([case.theta]))
    with pytest.raises(ValueError, match=r"DistributedDataParallel.*`process_group`"):
        case.train()
    print("rank passed", flush=True)
