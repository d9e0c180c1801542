"""Find the wrong labels among handwritten digits, by learning a weight for each training sample."""

import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import Tensor

from maid_torch import BilevelProblem, MAIDOptimizer

torch.manual_seed(0)
images, digits = map(torch.tensor, load_digits(return_X_y=True))
images = F.pad(images.float() / 16, (0, 1), value=1.0)
(a, truth), valid, (a_test, b_test) = ((images[i::3], digits[i::3]) for i in range(3))
wrong = torch.rand(len(truth)) < 0.5
labels = (truth + wrong * torch.randint_like(truth, 1, 10)) % 10

RIDGE = 1e-3
logits = torch.nn.Parameter(torch.zeros(len(labels)))


def lower(x: Tensor) -> Tensor:
    losses = F.cross_entropy(a @ x, labels, reduction="none")
    return (logits.sigmoid() * losses).mean() + 0.5 * RIDGE * x.square().sum()


def accuracy() -> float:
    return float(((a_test @ problem.solve(0.01).x.float()).argmax(1) == b_test).float().mean())


problem = BilevelProblem(
    lower, lambda x: F.cross_entropy(valid[0] @ x, valid[1]), torch.zeros(65, 10), mu=RIDGE
)
before = accuracy()
optimizer = MAIDOptimizer([logits], budget=1500)
optimizer.minimize(problem)
print(f"Test accuracy: {before:.1%} with equal weights, {accuracy():.1%} with the learned ones.")
print(f"The weight fell for {(logits[wrong] < 0).float().mean():.0%} of the wrong labels.")
