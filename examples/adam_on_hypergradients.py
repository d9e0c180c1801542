"""Adam on inexact hypergradients, beside MAID. It is also a problem file for reproduce.py."""

from collections.abc import Iterator

import torch
from torch import Tensor

from maid_torch import BilevelProblem, MAIDOptimizer, training


def build(config: training.Config) -> training.Task:
    """Learn how strongly to smooth at each place of signals that jump at the same places."""
    jumps = torch.randn(32, 64) * (torch.arange(64) % 16 == 8) + 0.05 * torch.randn(32, 64)
    clean = jumps.cumsum(1).to(config.device)
    noisy = clean + 0.3 * torch.randn(32, 64).to(clean)
    model = torch.nn.ParameterDict({"log_weights": torch.full((63,), -3.0).to(clean)})

    def lower(x: Tensor, noisy: Tensor, clean: Tensor) -> Tensor:
        return 0.5 * (x - noisy).square().sum(1) + x.diff().square() @ model["log_weights"].exp()

    def upper(x: Tensor, noisy: Tensor, clean: Tensor) -> Tensor:
        return 0.5 * (x - clean).square().sum(1)

    problem = BilevelProblem(lower, upper, noisy, (noisy, clean), mu=1.0, upper_lipschitz=1.0)
    return training.Task(model, problem)


def adam(problem: BilevelProblem, params: list[Tensor]) -> Iterator[None]:
    """It needs a learning rate and an accuracy, and promises no descent."""
    optimizer, accuracy = torch.optim.Adam(params, lr=0.25), 0.1
    while True:
        solution = problem.solve(accuracy)
        gradients, _ = problem.hypergradient(solution, params, accuracy, bound=False)
        for parameter, gradient in zip(params, gradients, strict=True):
            parameter.grad = gradient
        optimizer.step()
        yield


def maid(problem: BilevelProblem, params: list[Tensor]) -> Iterator[None]:
    optimizer = MAIDOptimizer(params)
    while not optimizer.done:
        optimizer.step(lambda: problem.solve(optimizer.eps))
        yield


METHODS = {"adam": adam}

if __name__ == "__main__":
    curves = {}
    for method in (adam, maid):
        torch.manual_seed(0)
        task = build(training.Config(device="cpu"))
        problem, curve = task.problem, []
        for _ in method(problem, list(task.model.parameters())):
            state = problem.state_dict()  # A look at the loss must leave no warm start behind.
            curve.append((problem.work, problem.solve(1e-4).loss))
            problem.load_state_dict(state)
            if problem.work > 1000:
                break
        curves[method.__name__] = curve
        print("{}: the loss is {:.4f} after {:.0f} work.".format(method.__name__, *curve[-1][::-1]))
