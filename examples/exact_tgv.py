"""Learn both weights of total generalised variation on a photograph, with no smoothing."""

import skimage.data
import torch
import torch.nn.functional as F
from torch import Tensor

from maid_torch import BilevelProblem, MAIDOptimizer
from maid_torch.terms import L21, Composed

torch.manual_seed(0)
clean = torch.tensor(skimage.data.astronaut().mean(2) / 255)[100:164:2, 192:256:2].float()
noisy = clean + 0.08 * torch.randn_like(clean)
RIDGE = 0.01  # on the field, so that the energy is strongly convex and each step is proved


def gradient(u: Tensor) -> Tensor:
    return torch.stack([F.pad(u.diff(dim=-2), (0, 0, 0, 1)), F.pad(u.diff(dim=-1), (0, 1))])


def symmetrised_gradient(field: Tensor) -> Tensor:
    jacobian = gradient(field)
    return ((jacobian + jacobian.transpose(0, 1)) / 2).flatten(0, 1)


log_weights = torch.nn.Parameter(torch.tensor([-4.0, -4.0]))
first_order = Composed(L21(lambda: log_weights[0].exp(), 0), lambda x: gradient(x["u"]) - x["w"])
second_order = Composed(
    L21(lambda: log_weights[1].exp(), 0), lambda x: symmetrised_gradient(x["w"])
)
problem = BilevelProblem(
    lambda x: 0.5 * ((x["u"] - noisy).square().sum() + RIDGE * x["w"].square().sum()),
    lambda x: 0.5 * (x["u"] - clean).square().sum(),
    {"u": noisy, "w": torch.zeros(2, *noisy.shape)},
    mu=RIDGE,
    upper_lipschitz=1.0,
    nonsmooth=first_order + second_order,
)
first = problem.solve(1e-1).x["u"]
optimizer = MAIDOptimizer([log_weights], tolerance=1e-2)
optimizer.minimize(problem)
last = problem.solve(1e-1).x["u"]
before, after = (-10 * F.mse_loss(u, clean).log10() for u in (first, last))
print(f"Weights {log_weights.exp().tolist()}. PSNR: {before:.2f} dB, and then {after:.2f} dB.")
