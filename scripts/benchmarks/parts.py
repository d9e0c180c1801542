"""A user's own data term, learned operator, and priors that are not convex."""

import math
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from benchmarks.tools import Bench, report
from maid_torch import MAIDOptimizer
from maid_torch.imaging import ForwardOperator, Reconstruction, Regularizer, TotalVariation
from maid_torch.training import ImageConfig, Task, image_task, load_images


class Impulses(ForwardOperator):
    floor, any_size = 1.0, True

    def forward(self, x: Tensor) -> Tensor:
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        return y

    def simulate(self, x: Tensor, noise: Callable[[Tensor], Tensor]) -> Tensor:
        draws = torch.rand(2, *x.shape, generator=torch.Generator().manual_seed(0)).to(x)
        return noise(x).where(draws[0] > 0.15, draws[1].round())


class Charbonnier(nn.Module):
    floor = 0.0

    def __init__(self) -> None:
        super().__init__()
        self.log_scale = nn.Parameter(torch.tensor(-2.0))

    def forward(self, predicted: Tensor, observed: Tensor) -> Tensor:
        scale = self.log_scale.exp()
        return scale * ((predicted - observed).square() + scale**2).sqrt().sum((1, 2, 3))


class Lines(ForwardOperator):
    def __init__(self, size: int) -> None:
        super().__init__()
        self.logits = nn.Parameter(torch.zeros(size))

    def forward(self, x: Tensor) -> Tensor:
        return torch.view_as_real(self.logits.sigmoid() * torch.fft.fft2(x, norm="ortho"))

    def adjoint(self, y: Tensor) -> Tensor:
        weighted = self.logits.sigmoid() * torch.view_as_complex(y.contiguous())
        return torch.as_tensor(torch.fft.ifft2(weighted, norm="ortho").real)


class StudentT(Regularizer):
    concavity = math.inf

    def __init__(self) -> None:
        super().__init__()
        self.filters = nn.Conv2d(1, 12, 5, bias=False)
        self.log_weights = nn.Parameter(torch.full((12, 1, 1), -7.0))

    def forward(self, x: Tensor) -> Tensor:
        kernels = self.filters.weight - self.filters.weight.mean((2, 3), keepdim=True)
        responses = nn.functional.conv2d(x, kernels, None, 1, 2) / self.sigma
        return (self.log_weights.exp() * (4 * responses.square()).log1p()).sum((1, 2, 3))


class Network(Regularizer):
    concavity = math.inf

    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Conv2d(1, 12, 3, padding=1, padding_mode="replicate"),
            nn.SiLU(),
            nn.Conv2d(12, 12, 3, padding=1, padding_mode="replicate"),
        )

    def forward(self, x: Tensor) -> Tensor:
        features = self.layers((x - 0.5) / self.sigma)
        return torch.as_tensor(0.2 * self.sigma**2 * features.square().log1p().sum((1, 2, 3)))


def _task(bench: Bench, model: Reconstruction, sigma: float, **options: Any) -> Task:
    given: Any = {"patches": 32, "patch_size": 32, "fresh": False, "device": bench.device}
    config = ImageConfig(data=bench.data, sigma=sigma, **given)
    return image_task(config, load_images(config), model, **options)


def _trained(bench: Bench, name: str, model: Reconstruction, sigma: float) -> float:
    task, began = _task(bench, model, sigma), time.perf_counter()
    (optimizer := MAIDOptimizer(task.parameter_groups(), budget=1000)).minimize(task.problem)
    assert task.report is not None
    with tempfile.TemporaryDirectory() as folder:
        seconds, found = time.perf_counter() - began, task.report(Path(folder))[0]
    proved = "proved" if optimizer.history[-1]["proved"] else "not proved"
    report(f"{name} ({seconds:.0f} s, {proved}), held out", found["psnr_restored"], "dB")
    return float(found["psnr_restored"])


def parts(bench: Bench) -> None:
    squares, robust = (
        _trained(bench, name, Reconstruction(TotalVariation(), Impulses(), 1e-3, fidelity=f), 0.03)
        for name, f in (("15% impulses, squares", None), ("Charbonnier", Charbonnier()))
    )
    report("the robust data term's gain", robust - squares, "dB", least=2)
    for kind in (TotalVariation, StudentT, Network):
        torch.manual_seed(0)
        _trained(bench, f"denoising with {kind.__name__}", Reconstruction(kind()), 0.1)
    model = Reconstruction(TotalVariation(sigma=0.03), operator := Lines(32), 1e-3)

    def task() -> Task:
        return _task(bench, model, 0.03, penalty=lambda: 0.01 * operator.logits.sigmoid().sum())

    (optimizer := MAIDOptimizer(model.parameters(), budget=1000)).minimize(task().problem)
    last, exact = optimizer.history[-1], task().problem.solve(1e-5).loss
    interval = f"{last['loss_lower'] / exact:.4f} to {last['loss_upper'] / exact:.4f}"
    report(f"a learned operator's loss over that measured anew ({interval})", last["loss"] / exact)
