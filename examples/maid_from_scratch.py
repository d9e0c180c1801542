"""MAID itself, as the paper's Algorithms 1 and 2, beside the library's `direction="gradient"`."""

import runpy
from collections.abc import Iterator
from itertools import count, islice
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from maid_torch import BilevelProblem, MAIDOptimizer


def maid(problem: BilevelProblem, params: list[Tensor]) -> Iterator[dict[str, float]]:
    eps, size = 0.1, None  # ε = δ, and α
    while True:
        theta, step = parameters_to_vector(params).detach(), dict[str, float]()
        for trials in count(10):
            while True:  # Algorithm 2: raise the accuracy until −z surely leads downhill.
                if not (here := problem.solve(eps)).converged:
                    return  # Rounding allows no more.
                gradients, omega = problem.hypergradient(here, params, eps)
                z = parameters_to_vector(gradients)
                if omega <= (1 - 1e-4) * z.norm():
                    break
                eps /= 2
            size = size or 1 / z.abs().max().item()
            for alpha in (size / 2**i for i in range(trials)):  # Algorithm 1: backtrack.
                if (predicted := alpha * z @ z) < (here.loss_upper - here.loss_lower) / 2:
                    break  # The interval would hide this decrease, and any smaller one.
                vector_to_parameters(theta - alpha * z, params)
                if (there := problem.solve(eps)).loss_upper <= here.loss_lower - 1e-8 * predicted:
                    step = {"loss": there.loss, "eps": eps, "step_size": alpha}
                    break
            if step:
                break
            vector_to_parameters(theta, params)
            eps /= 2
        eps, size = 1.25 * eps, 10 / 9 * step["step_size"]
        yield step


METHODS = {"from-scratch": maid}

if __name__ == "__main__":
    quadratic = runpy.run_path(str(Path(__file__).parents[1] / "problems/quadratic.py"))
    tasks = []
    for _copy in range(2):
        torch.manual_seed(0)
        tasks.append(quadratic["build"](quadratic["Config"](device="cpu")))
    ours = list(islice(maid(tasks[0].problem, list(tasks[0].model.parameters())), 60))
    optimizer = MAIDOptimizer(tasks[1].model.parameters(), direction="gradient", eps=0.1)
    for _ in ours:
        optimizer.step(lambda: tasks[1].problem.solve(optimizer.eps))
    losses = [task.exact_loss() for task in tasks]
    print("After {} steps the loss is {:.4f}, and the library's {:.4f}.".format(len(ours), *losses))
