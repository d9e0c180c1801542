"""What a user is told of a GPU that does not work. PyTorch's answers are played back here."""

import subprocess
import sys
import warnings

import pytest
import torch

from maid_torch.runtime.switches import put_rows
from maid_torch.training.devices import repeatable, resolve_device

OLD_DRIVER = (
    "CUDA initialization: The NVIDIA driver on your system is too old (found version 12020)."
)


@pytest.fixture
def gpu(monkeypatch):
    """Return what makes a machine have one GPU, with the given fault."""
    for name in ("SLURM_JOB_ID", "SLURM_JOB_GPUS", "CUDA_VISIBLE_DEVICES", "SLURM_STEP_GPUS"):
        monkeypatch.delenv(name, raising=False)

    def install(fault, capability=(7, 0)):
        def is_available():
            if fault == "driver":
                warnings.warn(OLD_DRIVER, stacklevel=1)
            return fault not in ("driver", "wheel", "absent")

        def ones(count, device):
            if fault == "kernels":
                raise RuntimeError("CUDA error: no kernel image is available for execution\nmore")
            return torch.zeros(count)

        monkeypatch.setattr(torch.cuda, "is_available", is_available)
        monkeypatch.setattr(
            torch.cuda, "device_count", lambda: int(fault not in ("wheel", "absent"))
        )
        monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: fault != "wheel")
        monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: capability)
        monkeypatch.setattr(torch.cuda, "get_device_name", lambda device: "Tesla V100")
        monkeypatch.setattr(torch, "ones", ones)

    return install


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("fault", "expected"), [(None, "cuda:0"), ("absent", "cpu"), ("wheel", "cpu")]
)
def test_auto_takes_a_gpu_that_works_and_says_nothing_without_one(gpu, fault, expected):
    gpu(fault)
    assert str(resolve_device("auto")) == expected


@pytest.mark.parametrize(
    ("fault", "words"),
    [("kernels", r"no kernels for the Tesla V100 \(sm_70\).*cu126"), ("driver", "too old.*cu126")],
)
def test_a_gpu_that_does_not_work_is_named_with_the_wheel_for_it(gpu, monkeypatch, fault, words):
    gpu(fault)
    with pytest.warns(UserWarning, match=words):
        assert resolve_device("auto").type == "cpu"
    with pytest.raises(ValueError, match=words):
        resolve_device("cuda")
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    with pytest.raises(ValueError, match=words):
        resolve_device("auto")


def test_a_gpu_that_is_too_new_is_not_sent_to_an_older_wheel(gpu):
    gpu("kernels", (13, 0))
    with pytest.raises(ValueError, match=r"sm_130.*get-started"):
        resolve_device("cuda")


def test_a_gpu_job_with_a_wheel_for_cpus_stops(gpu, monkeypatch):
    gpu("wheel")
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    assert resolve_device("auto").type == "cpu"
    monkeypatch.setenv("SLURM_JOB_GPUS", "0")
    with pytest.raises(ValueError, match="built without CUDA"):
        resolve_device("auto")


def test_a_second_rank_on_one_gpu_gets_advice_that_works(gpu, monkeypatch):
    gpu(None)
    monkeypatch.setenv("LOCAL_RANK", "1")
    with pytest.raises(ValueError, match="--device cpu, or start no more ranks"):
        resolve_device("auto")


def test_check_fails_with_a_report_if_the_gpu_does_not_work(gpu, command):
    gpu("kernels")
    block = command("check", code=1).split("```")[1]
    assert all(word in block for word in (torch.__version__, "FAILED", "sm_70"))


def test_a_repeatable_run_fills_no_tensor_and_sorts_no_rows(monkeypatch):
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    modes, copy = [], torch.Tensor.index_copy_

    def watched(*arguments):
        modes.append(torch.are_deterministic_algorithms_enabled())
        return copy(*arguments)

    monkeypatch.setattr(torch.Tensor, "index_copy_", watched)
    with repeatable(torch.device("cuda")):
        assert put_rows(torch.zeros(2), torch.tensor([1]), torch.ones(1)).tolist() == [0, 1]
        assert torch.are_deterministic_algorithms_enabled()
        assert not torch.utils.deterministic.fill_uninitialized_memory
    assert modes == [False]
    assert torch.utils.deterministic.fill_uninitialized_memory
    assert not torch.are_deterministic_algorithms_enabled()


@pytest.mark.slow
def test_a_repeatable_run_does_not_import_the_compiler():
    code = (
        "import sys, torch; from maid_torch.training.devices import repeatable\n"
        "with repeatable(torch.device('cuda')): assert 'torch._inductor' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
