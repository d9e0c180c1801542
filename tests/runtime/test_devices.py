"""What can be shown of CUDA without a GPU."""

from pathlib import Path

import pytest
import torch
from known import MODES, Smoothing, hypergradient
from processes import start, wait
from runs import ROOT
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode

from maid_torch import BilevelProblem, MAIDOptimizer, imaging
from maid_torch.commands.train import configure
from maid_torch.imaging.regularizers import REGULARIZERS
from maid_torch.imaging.ridges import compiled
from maid_torch.lower.variables import samples
from maid_torch.outer.parameters import Parameters
from maid_torch.runtime import memory
from maid_torch.runtime.launch import launched_ranks
from maid_torch.runtime.ranks import Ranks
from maid_torch.solvers import SolveStatus
from maid_torch.training.task import load_problem


@pytest.fixture(autouse=True)
def portable(monkeypatch):
    """Run the code that CUDA would, and not the CPU's compiled loop."""
    monkeypatch.setattr(compiled, "libraries", lambda *kind: {})


@pytest.fixture
def deterministic():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments",
    [
        "foe --experts 3",
        "tv --loss ssim",
        "crr --experts 4",
        "icnn --width 2 --no-fresh",
        "deblur --regularizer tv",
        "inpaint --regularizer tv",
        "superres --regularizer tv",
        "sampling",
    ],
)
@pytest.mark.parametrize("direction", MODES)
def test_a_deterministic_step_makes_no_tensor_on_the_default_device(
    device, small, deterministic, arguments, direction
):
    name, *flags = arguments.split()
    flags += ["--damping", "0.1"] * ("regularizer" in arguments or name == "sampling")
    flags += ["--direction", direction]
    problem = load_problem(name)
    task = problem.build(
        configure(
            problem,
            [*small, "--patches", "2", "--patch-size", "8", *flags, "--device", str(device)],
        )
    )
    with torch.device("meta"):
        optimizer = MAIDOptimizer(task.parameter_groups(), direction=direction)
        optimizer.step(lambda: task.problem.solve(optimizer.eps))
    assert optimizer.history[0]["decrease"] > 0


@pytest.mark.slow
@pytest.mark.skipif(torch.__version__ < "2.10", reason="Its fake tensors need a driver to index.")
@pytest.mark.parametrize("name", REGULARIZERS)
def test_forward_code_runs_on_fake_cuda_tensors(name):
    with FakeTensorMode(), torch.no_grad():
        with torch.device("cuda"):
            model = imaging.Reconstruction(REGULARIZERS[name]())
            x = torch.empty(2, 1, 16, 16)
        assert model(x, x).device.type == "cuda"


class Waits(TorchFunctionMode):
    """Counts the calls that would wait for a GPU. What ``cpu`` returned is on the host already."""

    READS = ("cpu", "item", "tolist", "numpy", "nonzero", "__bool__", "__float__", "__index__")

    def __init__(self):
        super().__init__()
        self.count, self.host = 0, []

    def __torch_function__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        name = getattr(func, "__name__", "")
        on_host = bool(args) and any(args[0] is tensor for tensor in self.host)
        masked = name == "__getitem__" and getattr(args[1], "dtype", None) == torch.bool
        self.count += not on_host and (name in self.READS or masked)
        if name == "cpu" or on_host:
            result = result.clone() if name == "cpu" else result
            self.host = [*self.host[-15:], result]
        return result


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["lbfgs", "fista"])
def test_inner_loops_wait_once_an_iteration_whatever_the_samples_and_kernels(solver):
    def waits(iterations, count, experts):
        model = imaging.Reconstruction(imaging.FieldOfExperts(experts, 3))
        model.regularizer.log_scale.data.fill_(0.0)
        noisy = 0.1 * torch.rand(count, 1, 12, 12)
        problem = BilevelProblem(
            model,
            lambda x, y: x.square().sum((1, 2, 3)),
            noisy,
            noisy,
            mu=1.0,
            upper_lipschitz=2.0,
            solver=solver,
            max_iterations=iterations,
        )
        parameters = Parameters([{"params": list(model.parameters())}])
        cold = problem.state_dict()
        hypergradient(problem.solve(1e30), parameters, 1e30)  # The checks run once, at the start.
        problem.load_state_dict(cold)
        with Waits() as mode:
            solution = problem.solve(1e-12)
            hypergradient(solution, parameters, 1e-12)
        assert solution.status is SolveStatus.ITERATION_LIMIT
        return mode.count

    # Three stages of the lower solve, and two of the adjoint's.
    assert waits(8, 2, 2) - waits(4, 2, 2) == 4 * 5
    assert waits(4, 9, 7) == waits(4, 2, 2)


def arithmetic():
    backends = torch.backends
    return (
        torch.is_autocast_enabled("cpu"),
        torch.get_float32_matmul_precision(),
        backends.cuda.matmul.fp32_precision,
        backends.cudnn.conv.fp32_precision,
    )


def test_autocast_and_tf32_are_off_inside_solves_and_restored_after():
    case, inside = Smoothing(dtype=torch.float32), set()

    def lower(*arguments):
        inside.add(arithmetic())
        return case.lower(*arguments)

    problem, optimizer = (
        case.problem(lower=lower),
        MAIDOptimizer([case.theta], direction="gradient"),
    )
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast("cpu"):
            before = arithmetic()
            optimizer.step(lambda: problem.solve(optimizer.eps))
            assert arithmetic() == before == (True, "medium", "tf32", "tf32")
    finally:
        torch.set_float32_matmul_precision("highest")
    assert inside == {(False, "highest", "ieee", "ieee")}


@pytest.mark.slow
def test_no_convolution_of_the_deepinv_adapters_is_left_to_tf32():
    from maid_torch.deepinv import Denoiser, Prior

    class Convolutions(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            if "convolution" in func.__name__:
                precisions.add(torch.backends.cudnn.conv.fp32_precision)
            return func(*args, **kwargs or {})

    model, x, precisions = imaging.FieldOfExperts(2, 3), torch.rand(1, 1, 8, 8), set()
    assert torch.backends.cudnn.conv.fp32_precision == "tf32"
    with Convolutions():
        prior = Prior(model)
        prior(x), prior.grad(x), prior.grad(x.clone().requires_grad_()), prior.prox(x)
        Denoiser(model)(x, 0.1)
    assert precisions == {"ieee"}


def test_chunks_bound_the_batch_and_change_nothing():
    results = []
    for chunk_size in (None, 2):
        case, sizes = Smoothing(samples=5), set()

        def lower(x, *data, case=case, sizes=sizes):
            sizes.add(len(x))
            return case.lower(x, *data)

        problem, optimizer = (
            case.problem(lower=lower, chunk_size=chunk_size),
            MAIDOptimizer([case.theta]),
        )
        for _ in range(4):
            optimizer.step(lambda p=problem, o=optimizer: p.solve(o.eps))
        results.append(case.theta.detach())
        assert max(sizes) == (chunk_size or 5)
    torch.testing.assert_close(*results)


@pytest.mark.slow
def test_a_solve_leaves_the_inherited_tf32_switches_inheriting():
    code = (
        "import torch; from known import Smoothing; backends = torch.backends;"
        "before = backends.cudnn.conv.fp32_precision;"
        "backends.fp32_precision = 'ieee'; follows = backends.cudnn.conv.fp32_precision;"
        "backends.fp32_precision = 'none'; Smoothing().problem().solve(0.1);"
        "assert backends.cudnn.conv.fp32_precision == before;"
        "backends.fp32_precision = 'ieee';"
        "assert backends.cudnn.conv.fp32_precision == follows;"
        "assert backends.cuda.matmul.fp32_precision == 'ieee'"
    )
    Path("script.py").write_text(
        f"import warnings; warnings.simplefilter('error', UserWarning); {code}"
    )
    status, printed = wait(start("script.py"))
    assert status == 0, printed


@pytest.mark.parametrize(
    ("config", "device"), [("cuda:nccl", "cuda"), ("cuda:nccl,cpu:gloo", "cpu")]
)
def test_ranks_reduce_on_a_device_that_their_group_supports(monkeypatch, config, device):
    monkeypatch.setattr(torch.distributed, "get_backend_config", lambda group: config)
    assert Ranks()._device == device


def test_ranks_on_gpus_exchange_their_checkpoints_through_the_host(monkeypatch):
    backends = []
    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.setattr(torch.cuda, "set_device", lambda device: None)
    monkeypatch.setattr(torch.distributed, "init_process_group", lambda b, **_: backends.append(b))
    monkeypatch.setattr(torch.distributed, "destroy_process_group", lambda: None)
    with launched_ranks(torch.device("cuda", 0)):
        assert torch.distributed.BackendConfig(*backends).get_device_backend_map()["cpu"] == "gloo"


def test_chunks_follow_the_devices_free_memory(monkeypatch):
    sizes = []
    for free in (2e9, 33e9):
        monkeypatch.setattr(memory, "free_memory", lambda device, free=free: free)
        found = samples.Samples.of(torch.zeros(1, 2**10), (), Ranks(), "cuda")
        sizes.append(found.default_chunk_size())
    assert sizes == [256, 4096]


def test_float64_on_mps_is_refused_in_one_line(command):
    assert "float32 on mps" in command("train", "quadratic", "--device", "mps", code=2)


@pytest.mark.slow
def test_check_passes_on_each_device(command, device):
    printed = command("check", "--device", device)
    assert (" in use: " in printed) == (device.type == "cuda")  # of the graphs
    assert all(word in printed for word in (torch.__version__[:3], "Compiled loop", "All checks"))


@pytest.mark.slow
@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="This PyTorch cannot register a device from Python.",
)
@pytest.mark.parametrize(
    ("file", "part"),
    [
        ("on_standin.py", "test"),
        ("graphs_on_standin.py", "problem"),
        ("graphs_on_standin.py", "not problem"),
    ],
)
def test_on_the_stand_in_accelerator(file, part):
    flags = "-qx", "-n0", "-p", "no:cacheprovider", "-k", part
    code, printed = wait(start("pytest", *flags, ROOT / "tests/support" / file))
    assert code == 0, printed[-5000:]


@pytest.mark.slow
def test_no_check_or_solve_widens_more_than_a_chunk_of_the_data():
    class Widest(TorchDispatchMode):
        rows = 0

        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **kwargs or {})
            if getattr(result, "dtype", None) == torch.float64 and result.shape[1:] == (12,):
                self.rows = max(self.rows, len(result))
            return result

    case = Smoothing(dtype=torch.float32, samples=200)
    problem, optimizer = case.problem(chunk_size=50), MAIDOptimizer([case.theta])
    with Widest() as widest:
        optimizer.step(lambda: problem.solve(optimizer.eps))
    assert widest.rows == 50
