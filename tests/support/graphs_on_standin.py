"""Recorded minibatches, on the stand-in accelerator. test_devices.py gives them a process."""

import gc
import inspect
import io
import itertools
import shutil
import warnings
from contextlib import suppress

import pytest
import torch
from known import Smoothing, comparable, finish
from PIL import Image
from runs import ROOT, history, resume, weights
from standin import DEVICE, accelerator
from standin_graphs import CUDAGraph, Module, Stream

from maid_torch import BilevelProblem, MAIDOptimizer, derived, imaging, terms
from maid_torch.commands.train import configure
from maid_torch.outer.methods.proof import Proof
from maid_torch.runtime.work import Meter
from maid_torch.stochastic.batches import Batches
from maid_torch.stochastic.capturable import obstacle
from maid_torch.stochastic.runner import GraphUse, Runner, graph_use
from maid_torch.training import loop
from maid_torch.training.task import bundled, load_problem

pytestmark = pytest.mark.filterwarnings("error:Minibatches run without")


@pytest.fixture(autouse=True)
def standin(monkeypatch):
    monkeypatch.setattr(loop, "resolve_device", lambda name: DEVICE)
    monkeypatch.setattr(Runner, "broken", False)
    with accelerator() as mode:
        yield mode


def there(*values):
    return torch.tensor(values).to(DEVICE)


# The stand-in itself.


def recorded(step):
    graph, stream = CUDAGraph(), Stream(DEVICE)
    with Module.stream(stream):
        graph.capture_begin()
        try:
            step()
        finally:
            graph.capture_end()
    return graph


def test_a_recording_does_nothing_and_a_replay_is_one_launch_with_no_python(standin):
    state, made = there(1.0, 2.0), []
    standin.counts.clear()
    graph = recorded(lambda: made.append(state.mul_(3)[1:] + 1))
    assert not standin.counts["launches"]
    assert state.tolist() == [1, 2]
    assert made[0].isnan().all()
    standin.counts.clear()
    for _ in range(2):
        graph.replay()
    assert standin.counts == {"launches": 2}
    assert (state.tolist(), [v.tolist() for v in made]) == ([9, 18], [[19]])


@pytest.mark.parametrize("kind", [float, torch.tensor])
def test_a_replay_keeps_the_number_that_the_host_had(kind):
    state, rate = there(0.0), [kind(1.0)]
    graph = recorded(lambda: state.add_(rate[0]))
    rate[0] += 1
    graph.replay()
    assert state.item() == 1


def test_a_replay_misses_a_tensor_that_is_bound_anew():
    state = {"x": (first := there(1.0))}
    graph = recorded(lambda: state.update(x=state["x"] * 2))
    for _ in range(3):
        graph.replay()
    assert (first.item(), state["x"].item()) == (1, 2)  # Eagerly it would be 8.


def test_a_replay_fails_if_a_tensor_has_died():
    state, held = there(0.0), [there(1.0)]
    graph = recorded(lambda: state.add_(held[0]))
    graph.replay()
    held.clear()
    with pytest.raises(RuntimeError, match="has died"):
        graph.replay()


def test_streams_must_wait_for_each_other_and_the_default_one_captures_nothing():
    with pytest.raises(RuntimeError, match="non-default stream"):
        CUDAGraph().capture_begin()
    x = there(1.0)
    with Module.stream(Stream(DEVICE)), pytest.raises(RuntimeError, match="race"):
        x + 1


def test_a_copy_that_does_not_wait_arrives_only_with_the_next_wait(standin):
    x = there(1.0)
    standin.counts.clear()
    copy = x.to("cpu", non_blocking=True)
    assert copy.isnan().all()
    assert (x.item(), copy.item(), standin.counts["waits"]) == (1, 1, 1)


WAITING = {
    "item": lambda a: a.sum().item(),
    "branch": lambda a: bool(a[0, 0] > 0),
    "mask": lambda a: a[a > 0],
    "assignment by mask": lambda a: a.clone().__setitem__(a > 2, a[0, :1]),
    "masked_select": lambda a: a.masked_select(a > 0),
    "unique": lambda a: a.unique(),
    "eigh": lambda a: torch.linalg.eigh(a),
    "svd": lambda a: torch.linalg.svd(a),
    "solve": lambda a: torch.linalg.solve(a, a),
    "cholesky": lambda a: torch.linalg.cholesky(a),
    "tensor": lambda a: torch.tensor([1.0], device=a.device),
    "to": lambda a: torch.ones(2).to(a.device),
    "host index": lambda a: a[torch.arange(2)],
    "cpu": lambda a: a.cpu(),
}


@pytest.mark.parametrize("name", WAITING)
def test_a_wait_is_counted_ends_a_capture_and_is_seen_beforehand(standin, name):
    a = torch.tensor([[3.0, 1.0], [1.0, 2.0]]).to(DEVICE)
    standin.counts.clear()
    assert obstacle(lambda: WAITING[name](a), DEVICE)
    assert standin.counts["waits"] == 1
    with pytest.raises(RuntimeError, match="capturing"):
        recorded(lambda: WAITING[name](a))


def test_what_does_not_wait_is_no_obstacle(standin):
    a, index, two = there(1.0, -1.0), there(1), torch.tensor(2.0)
    standin.counts.clear()
    assert not obstacle(lambda: (a[index] * two * two.item(), a.where(a > 0, 0.0)), DEVICE)
    assert not standin.counts["waits"]


def test_the_stand_in_takes_its_calls_as_torch_cuda_does():
    pairs = [(Module, torch.cuda, name) for name in ("stream", "set_sync_debug_mode")]
    pairs += [(Module, torch.cuda, name) for name in ("current_stream", "device", "empty_cache")]
    pairs += [
        (Module, torch.cuda, n) for n in ("Stream", "graph_pool_handle", "get_sync_debug_mode")
    ]
    pairs += [(Stream, torch.cuda.Stream, "wait_stream")]
    names = "capture_begin", "capture_end", "replay", "reset"
    for ours, theirs, name in [*pairs, *((CUDAGraph, torch.cuda.CUDAGraph, n) for n in names)]:
        given, taken = (
            list(inspect.signature(getattr(v, name)).parameters) for v in (ours, theirs)
        )
        assert given == taken[: len(given)], name


# The runner.


@pytest.mark.parametrize("fault", ["a changing number", "a rebound tensor"])
def test_a_graph_that_is_right_only_where_it_was_recorded_is_not_trusted(fault):
    total, now, use = there(0.0), {}, GraphUse()
    steps = Runner(DEVICE, [], use)
    with pytest.warns(UserWarning, match="a replay (differs|failed)") as caught:  # noqa: PT031
        for step in range(1, 6):
            now["term"] = step if fault == "a changing number" else there(float(step))
            steps.run("add", None, lambda: total.add_(now["term"]), [total])
    assert (total.item(), len(caught), use.recorded) == (15, 1, 1)


def test_it_records_on_the_device_that_it_was_given_and_for_its_own_thread(monkeypatch):
    entered, seen, begin = [], [], CUDAGraph.capture_begin

    class Device:
        __init__ = __enter__ = lambda self, *device: entered.extend(device)
        __exit__ = lambda self, *error: entered.clear()  # noqa: E731

    def spy(self, pool, capture_error_mode):
        seen.append((*entered, Module.current.device, capture_error_mode, gc.isenabled()))
        begin(self, pool, capture_error_mode)

    monkeypatch.setattr(Module, "device", Device)
    monkeypatch.setattr(CUDAGraph, "capture_begin", spy)
    total = there(0.0)
    Runner(DEVICE, [], GraphUse()).run("add", None, lambda: total.add_(1), [total])
    assert seen == [(DEVICE, DEVICE, "thread_local", False)]
    assert gc.isenabled()
    assert (Module.current, Module.sync_debug_mode) == (Module.default, 0)


# Whole rounds.


def use_of(problem):
    return graph_use(problem._level)


def both_ways(monkeypatch, build, steps=1, **options):
    """Train with graphs and without, see that the results are equal, and return the graphs' use."""
    (problem, groups), results = build(), []
    tensors = [v for group in MAIDOptimizer(groups).param_groups for v in group["params"]]
    first, cold = [v.detach().clone() for v in tensors], problem.state_dict()
    for switch in "01":
        monkeypatch.setenv("MAID_TORCH_GRAPHS", switch)
        problem.load_state_dict(cold)
        for tensor, value in zip(tensors, first, strict=True):
            tensor.data.copy_(value)
        optimizer = MAIDOptimizer(groups, **{"batch_size": 2} | options)
        for _ in range(steps):
            optimizer.step(lambda o=optimizer: problem.solve(o.eps))
        values = [v.tolist() for v in tensors]
        results.append((values, comparable(optimizer.history), optimizer.course))
        use = use_of(problem)
        assert switch == "1" or use == GraphUse()
    assert results[0] == results[1]
    assert optimizer.course.rounds
    return use


@pytest.fixture(scope="module")
def thumbnails(photos, tmp_path_factory):
    folder = tmp_path_factory.mktemp("thumbnails")
    for path in photos.iterdir():
        Image.open(path).crop((0, 0, 12, 12)).save(folder / path.name)
    return folder


INVERSE = "--regularizer tv --damping 0.3"
PROBLEMS = [
    "foe --experts 3 --kernel-size 3 --min-smoothing 0.05",
    "tv --loss ssim",
    "crr --experts 4 --layers 2 --kernel-size 3",
    "wcrr --experts 8 --kernel-size 3 --concavity 0.5 --color",
    "adaptive --start start.pt --width 8 --depth 1",
    "icnn --width 2 --kernel-size 3",
    "weighted_tv --width 2",
    f"deblur {INVERSE} --blur 0.5",
    f"inpaint {INVERSE}",
    f"superres {INVERSE} --sigma 0.2",
    f"mri {INVERSE}",
    f"ct {INVERSE} --views 4",
    "sampling --damping 0.3",
]


def test_those_are_all_the_problems_that_have_several_samples():
    others = bundled("problems", ".py").keys() - {line.split()[0] for line in PROBLEMS}
    assert others == {"cleaning", "logistic", "quadratic"}


@pytest.mark.parametrize("arguments", PROBLEMS)
def test_each_problems_recorded_round_equals_its_eager_one(monkeypatch, thumbnails, arguments):
    imaging.save_model(imaging.WeaklyConvexRidge(8, 3, concavity=0.5), "start.pt")
    name, *flags = arguments.split()
    file, flags = load_problem(name), [*flags, "--patches", "3", "--patch-size", "8", "--no-fresh"]
    config = configure(file, [*flags, "--data", str(thumbnails), "--device", str(DEVICE)])

    def build():
        task = file.build(config)
        return task.problem, task.parameter_groups()

    use = both_ways(monkeypatch, build)
    assert use.refusal is None
    assert use.replays >= 10


def test_fresh_patches_are_recorded_though_a_callback_drops_what_the_graphs_read(
    monkeypatch, thumbnails
):
    flags = [
        *INVERSE.split(),
        "--patches",
        "3",
        "--patch-size",
        "8",
        "--fresh",
        "--device",
        str(DEVICE),
    ]
    config, results = (
        configure(file := load_problem("inpaint"), [*flags, "--data", str(thumbnails)]),
        [],
    )
    for switch in "01":
        monkeypatch.setenv("MAID_TORCH_GRAPHS", switch)
        task = file.build(config)
        optimizer = MAIDOptimizer(task.parameter_groups(), batch_size=2, budget=7.5)
        other = torch.zeros(1, 1, 9, 9).to(DEVICE)  # The operator keeps the mask of one size.
        optimizer.minimize(task.problem, callback=lambda t=task, x=other: t.model.operator(x))
        results.append(([v.tolist() for v in task.model.parameters()], optimizer.course))
    assert results[0] == results[1]
    assert len(optimizer.course.rounds[0][2]) > 24
    assert use_of(task.problem).refusal is None
    assert use_of(task.problem).replays > 40


def smoothing(samples=8, lower=None, **options):
    case = Smoothing(samples=samples, start=(-3.0, -3.0), penalty=0.01, direct=0.1)
    if "device" not in options:
        case.noisy, case.clean = case.noisy.to(DEVICE), case.clean.to(DEVICE)
    case.stacked, case.orders = case.stacked.to(DEVICE), case.orders.to(DEVICE)
    case.theta = torch.nn.Parameter(case.theta.detach().to(DEVICE))
    if lower:
        options["lower"] = lambda x, *data: lower(x, case.lower(x, *data))
    return case.problem(**options), [case.theta]


def structured():
    """A dict for x, a derived tensor, a bound, mixed types, and weights that are passed as data."""
    y, weights = torch.randn(6, 5).to(DEVICE), torch.zeros(6, 1).to(DEVICE).requires_grad_()
    log_ridge = there(0.0).double().requires_grad_()
    ridge = derived(lambda: log_ridge.exp().float())

    def lower(x, y, weights):
        fit = weights.exp() * (x["a"] - y).square() + ridge() * x["a"].square()
        return fit.sum(1) + (x["b"] - x["a"][:, 0]).square()

    problem = BilevelProblem(
        lower,
        lambda x, y, _: (x["a"] - 0.9 * y).square().sum(1) + 0.1 * x["b"].square(),
        {"a": y, "b": y[:, 0]},
        (y, weights),
    )
    return problem, [{"params": [weights]}, {"params": [log_ridge], "bounds": (-0.1, 1)}]


OWN = {
    "chunks": lambda: smoothing(chunk_size=1),
    "data on the host": lambda: smoothing(device=DEVICE),
    "structures": structured,
}


@pytest.mark.parametrize("name", OWN)
def test_a_users_own_problem_is_recorded_in_each_round(monkeypatch, name):
    use = both_ways(monkeypatch, OWN[name], steps=1 + (name == "data on the host"))
    assert use.refusal is None
    assert use.replays >= 20


def test_a_nonsmooth_problem_keeps_its_adaptive_solves_and_says_nothing(monkeypatch):
    assert both_ways(monkeypatch, lambda: smoothing(4, nonsmooth=terms.L1(0.01))) == GraphUse()


@pytest.mark.parametrize(
    ("lower", "words"),
    [
        (lambda x, h: h if x.isfinite().all() else -h, f"waits for the device, at {__file__}:"),
        (lambda x, h: h + 0 * x[x > 0].sum(), "`index` waits"),
        (lambda x, h: h + torch.zeros(1).to(x), "moves a tensor"),
    ],
)
def test_a_lower_that_cannot_be_recorded_runs_eagerly_with_one_line(monkeypatch, lower, words):
    with pytest.warns(UserWarning, match="without CUDA graphs") as caught:
        use = both_ways(monkeypatch, lambda: smoothing(4, lower), steps=2)
    (line,) = (str(each.message) for each in caught)
    assert words in line
    assert "\n" not in line
    assert (use.recorded, Runner.broken) == (0, False)


def test_a_parameter_on_the_host_is_named_as_the_reason(monkeypatch):
    y, theta = torch.randn(4, 3).to(DEVICE), torch.tensor(-2.0, requires_grad=True)
    problem = BilevelProblem(
        lambda x, y: ((x - y).square() + theta.exp() * x.square()).sum(1),
        lambda x, y: (x - 0.5 * y).square().sum(1),
        y,
        y,
    )
    with pytest.warns(UserWarning, match="a parameter is on cpu. Move it to standin:0"):
        both_ways(monkeypatch, lambda: (problem, [theta]))


@pytest.mark.parametrize("graph", [0, 1, 2])
def test_a_run_with_no_memory_for_a_graph_goes_on_eagerly(monkeypatch, standin, graph):
    begin, end, number = CUDAGraph.capture_begin, CUDAGraph.capture_end, itertools.count()

    def crowded(self, *arguments, **options):
        standin.capacity = 1 if next(number) == graph else None
        begin(self, *arguments, **options)

    monkeypatch.setattr(CUDAGraph, "capture_begin", crowded)
    monkeypatch.setattr(
        CUDAGraph, "capture_end", lambda self: (setattr(standin, "capacity", None), end(self))
    )
    with pytest.warns(UserWarning, match="no memory") as caught:
        assert both_ways(monkeypatch, smoothing).recorded == graph
    assert len(caught) == 1


@pytest.mark.parametrize("fatal", [False, True])
def test_after_a_capture_that_cuda_gave_up_the_process_records_no_more(monkeypatch, fatal):
    def lower(x, energies):
        if Module.capturing:  # as an operator does that waits where no dispatch mode sees
            Module.sync_debug_mode = 0 if fatal else Module.sync_debug_mode
            x.sum().item()
        return energies

    with pytest.warns(UserWarning, match=r"the capture failed \(.*(capturing|synchronizing)"):
        both_ways(monkeypatch, lambda: smoothing(4, lower))
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert bool(both_ways(monkeypatch, lambda: smoothing(4)).replays) != fatal
    assert ["an earlier capture" in str(each.message) for each in caught] == [True] * fatal


def test_only_the_users_own_autograd_graph_can_stand_in_the_way(monkeypatch, thumbnails):
    """An older PyTorch cannot capture beside one. Ours must be gone, with no help from `gc`."""
    monkeypatch.delattr(torch._C, "_override_stale_capture_stream", raising=False)
    file = load_problem("foe")
    flags = [*PROBLEMS[0].split()[1:], "--patches", "3", "--patch-size", "8", "--data", thumbnails]
    config, kept = configure(file, [*map(str, flags), "--device", str(DEVICE)]), []

    def build(keep):
        task = file.build(config)
        kept.extend([2 * next(task.model.parameters())] * keep)
        return task.problem, task.parameter_groups()

    gc.disable()
    try:
        assert both_ways(monkeypatch, lambda: build(False), steps=2).replays
    finally:
        gc.enable()
    with pytest.warns(UserWarning, match="still alive"):
        both_ways(monkeypatch, lambda: build(True))


def test_a_rounds_graphs_are_dropped_before_its_proof(monkeypatch):
    graphs, begin, verdict = [], CUDAGraph.capture_begin, Proof.__call__

    def proving(*arguments):
        assert graphs
        assert not any(graph._steps for graph in graphs)
        return verdict(*arguments)

    monkeypatch.setattr(CUDAGraph, "capture_begin", lambda g, *a, **k: (graphs.append(g), begin(g)))
    monkeypatch.setattr(Proof, "__call__", proving)
    problem, parameters = smoothing()
    optimizer = MAIDOptimizer(parameters, batch_size=2)
    optimizer.step(lambda: problem.solve(optimizer.eps))
    assert optimizer.history[0]["decrease"] > 0


@pytest.mark.parametrize("options", [{}, {"device": DEVICE}], ids=["there", "on the host"])
def test_sixteen_minibatches_take_one_wait_and_few_launches(monkeypatch, standin, options):
    counts, stage = [], Batches.stage
    problem, parameters = smoothing(32, **options)
    use = use_of(problem)

    def counting(self, indices):
        counts.append(standin.counts + type(standin.counts)(graphs=use.recorded))
        stage(self, indices)

    monkeypatch.setattr(Batches, "stage", counting)
    optimizer = MAIDOptimizer(parameters, batch_size=1)
    optimizer.step(lambda: problem.solve(optimizer.eps))
    turns = [after - before for before, after in itertools.pairwise(counts[1:])]
    assert len(turns) == 7
    assert sum(turn["waits"] for turn in turns) == len(turns) + counts[-1]["graphs"]
    assert 32 < min(turn["launches"] for turn in turns) < 100


def test_fewer_minibatches_are_staged_if_the_device_has_no_room_for_sixteen(monkeypatch, standin):
    def run(capacity):
        problem, (theta,) = smoothing(32, device=DEVICE, chunk_size=2)
        standin.capacity = capacity
        optimizer = MAIDOptimizer([theta], batch_size=2)
        optimizer.step(lambda: problem.solve(optimizer.eps))
        assert use_of(problem).replays > 100
        return theta.tolist()

    assert run(None) == run(32 * 12 * 8 // 2)


class Stopped(Exception):
    pass


def test_a_recorded_round_stops_at_any_minibatch_and_resumes_exactly():
    def run(allowance):
        def watch(work):
            if work > allowance:
                raise Stopped

        saved = None
        for attempts in range(1, 20):
            problem, (theta,) = smoothing(9, device=DEVICE)
            optimizer = MAIDOptimizer([theta], batch_size=2, budget=70)
            if saved:
                theta.data.copy_(saved[0])
                problem.load_state_dict(saved[1])
                optimizer.load_state_dict(saved[2])
            with suppress(Stopped), Meter(watch=watch).running():
                finish(optimizer, problem)
            if optimizer.done:
                assert optimizer.work <= 70
                return (theta.tolist(), comparable(optimizer.history), optimizer.course), attempts
            torch.save(
                [theta.cpu(), problem.state_dict(), optimizer.state_dict()], file := io.BytesIO()
            )
            saved = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
        raise AssertionError("It makes no progress.")

    (whole, _), (parts, attempts) = run(1e9), run(22)
    assert attempts >= 3
    assert parts == whole


def test_a_stored_round_of_an_earlier_format_goes_on_from_its_middle(command, monkeypatch):
    stored = ROOT / "tests/data/format-3"
    assert torch.load(stored / "checkpoint.pt")["optimizer"]["maid"]["state"]["way"]["done"]
    monkeypatch.setattr(loop.Run, "_illustrate", lambda *arguments: None)
    for switch in "01":
        monkeypatch.setenv("MAID_TORCH_GRAPHS", switch)
        shutil.copytree(stored, "run")
        assert "warning" not in command(*resume("foe", 260))
        shutil.move("run", switch)
    assert len(history("1")) > len(history(stored))
    assert history("1") == history("0")
    assert torch.equal(weights("1"), weights("0"))
