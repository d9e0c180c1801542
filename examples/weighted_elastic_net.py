"""Learn an ℓ₁ weight for each feature of the diabetes data. Useless ones end exactly at zero."""

import torch
from sklearn.datasets import load_diabetes

from maid_torch import BilevelProblem, MAIDOptimizer

features, targets = map(torch.tensor, load_diabetes(return_X_y=True))
features, targets = features / features.std(0), (targets - targets.mean()) / targets.std()
(a, b), (a_valid, b_valid), (a_test, b_test) = ((features[i::3], targets[i::3]) for i in range(3))

RIDGE = 0.01
log_weights = torch.nn.Parameter(torch.full((10,), -3.0, dtype=torch.float64))
problem = BilevelProblem(
    lower=lambda x: 0.5 * (a @ x - b).square().mean() + 0.5 * RIDGE * x.square().sum(),
    upper=lambda x: (a_valid @ x - b_valid).square().mean(),
    x0=torch.zeros(10, dtype=torch.float64),
    l1=lambda: log_weights.exp(),
    mu=RIDGE,  # With both constants given, every step is proved.
    upper_lipschitz=2 * torch.linalg.matrix_norm(a_valid, 2) ** 2 / len(a_valid),
)
optimizer = MAIDOptimizer([log_weights], tolerance=1e-3)
status = optimizer.minimize(problem)
loss = optimizer.history[-1]["loss"]

x = problem.solve(1e-8).x
print(f"{status}: validation {loss:.4f}, test {(a_test @ x - b_test).square().mean():.4f}")
print("The features that are kept:", x.nonzero().flatten().tolist())
