"""Learn the bandwidth and the penalty of kernel ridge regression, on the diabetes data."""

import torch
from sklearn.datasets import load_diabetes
from torch import Tensor

from maid_torch import BilevelProblem, MAIDOptimizer, derived

features, targets = map(torch.tensor, load_diabetes(return_X_y=True))
features, targets = features / features.std(0), (targets - targets.mean()) / targets.std()
(a, b), (a_valid, b_valid), (a_test, b_test) = ((features[i::3], targets[i::3]) for i in range(3))
distances, distances_valid, distances_test = (torch.cdist(v, a) ** 2 for v in (a, a_valid, a_test))

log_bandwidth, log_penalty = (torch.nn.Parameter(torch.zeros(()).double()) for _ in range(2))


def kernel(squared_distances: Tensor) -> Tensor:
    return (-0.5 * squared_distances / log_bandwidth.exp() ** 2).exp()


@derived  # They depend on the bandwidth alone, so the solver's iterations share them.
def kernels() -> tuple[Tensor, Tensor]:
    return kernel(distances), kernel(distances_valid)


def lower(x: Tensor) -> Tensor:
    """Its minimiser solves (K + penalty·I) x = b."""
    return 0.5 * x @ (kernels()[0] @ x + log_penalty.exp() * x) - x @ b


problem = BilevelProblem(
    lower,
    upper=lambda x: (kernels()[1] @ x - b_valid).square().mean(),
    x0=torch.zeros_like(b),
    mu=lambda: log_penalty.exp(),
    upper_lipschitz=lambda: 2 * kernels()[1].square().sum() / len(b_valid),
)
optimizer = MAIDOptimizer([log_bandwidth, log_penalty], tolerance=1e-3)
status = optimizer.minimize(problem)
loss = optimizer.history[-1]["loss"]

test_loss = (kernel(distances_test) @ problem.solve(1e-6).x - b_test).square().mean()
print(f"{status}: bandwidth {log_bandwidth.exp():.3g}, penalty {log_penalty.exp():.3g}")
print(f"Mean squared error: validation {loss:.4f}, test {test_loss:.4f}")
