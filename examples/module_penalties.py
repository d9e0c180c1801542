"""Learn a weight decay for each input of an ``nn.Linear`` with a free bias, on the wine data."""

import torch
import torch.nn.functional as F
from sklearn.datasets import load_wine
from torch import Tensor
from torch.func import functional_call

from maid_torch import BilevelProblem, MAIDOptimizer

features, labels = map(torch.tensor, load_wine(return_X_y=True))
features = ((features - features.mean(0)) / features.std(0)).float()
training, validation, test = ((features[i::3], labels[i::3]) for i in range(3))

model = torch.nn.Linear(13, 3)
log_decays = torch.nn.Parameter(torch.zeros(13))


def loss(weights: dict[str, Tensor], inputs: Tensor, labels: Tensor) -> Tensor:
    return F.cross_entropy(functional_call(model, weights, inputs), labels)


problem = BilevelProblem(
    lower=lambda w: loss(w, *training) + (log_decays.exp() * w["weight"].square()).sum(),
    upper=lambda w: loss(w, *validation),
    x0=dict(model.named_parameters()),
)
optimizer = MAIDOptimizer([{"params": [log_decays], "bounds": (-7, 3)}], tolerance=1e-3)
status = optimizer.minimize(problem)
model.load_state_dict(problem.solve(1e-4).x)

test_loss = F.cross_entropy(model(test[0]), test[1]).item()
print(f"{status}: validation {optimizer.history[-1]['loss']:.4f}, test {test_loss:.4f}")
