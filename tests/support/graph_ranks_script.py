"""Two ranks on the stand-in accelerator, for test_distributed.py. The second cannot record."""

import os
import warnings

import pytest
import torch
import torch.distributed as dist
from known import Smoothing
from standin import DEVICE, accelerator

from maid_torch import MAIDOptimizer
from maid_torch.lower import ANY_ACCURACY, unwrap
from maid_torch.runtime.launch import launched_ranks
from maid_torch.stochastic.runner import graph_use

rank = int(os.environ["RANK"])
mine = slice(0, 4) if rank == 0 else slice(4, 9)  # A stratum of three is split, so both pad.


def train(shared, graphs):
    os.environ["MAID_TORCH_GRAPHS"] = str(int(graphs))
    case = Smoothing(samples=9, start=(-3.0, -3.0), penalty=0.01)
    case.stacked, case.orders = case.stacked.to(DEVICE), case.orders.to(DEVICE)
    case.theta = torch.nn.Parameter(case.theta.detach().to(DEVICE))
    data = [v[mine if shared else slice(None)].to(DEVICE) for v in (case.noisy, case.clean)]

    def lower(x, *data):
        assert rank == 0 or x.isfinite().all()
        return case.lower(x, *data)

    group = dist.group.WORLD if shared else None
    problem = case.problem(lower=lower, x0=data[0], data=data, process_group=group)
    optimizer = MAIDOptimizer([case.theta], batch_size=3)
    for _ in range(2):
        optimizer.step(lambda: problem.solve(optimizer.eps))
    assert len(optimizer.course.rounds) == 2
    return case.theta.tolist(), graph_use(unwrap(problem.solve(ANY_ACCURACY))[0])


with launched_ranks(torch.device("cpu")), accelerator():
    with warnings.catch_warnings(record=True, action="always") as caught:
        theta, use = train(shared=True, graphs=True)
    assert (use.replays > 40, len(caught)) == ((True, 0) if rank == 0 else (False, 1))
    assert theta == train(shared=True, graphs=False)[0]
    assert theta == pytest.approx(train(shared=False, graphs=False)[0], rel=1e-7)
    print("rank passed", flush=True)
