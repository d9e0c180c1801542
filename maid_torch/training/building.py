"""Building a run's task from its problem file, on every rank."""

from contextlib import suppress
from dataclasses import replace

from torch import nn

from maid_torch.runtime.ranks import Ranks, sharing
from maid_torch.training.config import Config
from maid_torch.training.image_config import ImageConfig
from maid_torch.training.task import ProblemFile, Task


def built(problem: ProblemFile, config: Config, ranks: Ranks) -> Task:
    """Return the task. One that turns out to learn a network is built anew with fresh patches."""
    task = _build(problem, config, ranks)
    if isinstance(config, ImageConfig) and config._could_draw_fresh and _has_network(task):
        with suppress(ValueError):  # Its file or its data do not allow that.
            task = _build(problem, replace(config, fresh=True), ranks)
    return task


def _build(problem: ProblemFile, config: Config, ranks: Ranks) -> Task:
    """Return the task with this rank's share of the samples."""
    if problem.shares_data:
        with ranks.together(), sharing(ranks):
            task = problem.build(config)
    else:
        task = ranks.first_then_others(lambda: problem.build(config))
    if config.chunk_size:
        task.problem.use_chunks(config.chunk_size)
    if ranks.group is not None and task.problem.samples.ranks.group is None:
        task.problem = task.problem.shard(ranks.group)
    return task


def _has_network(task: Task) -> bool:
    kinds = nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d
    return sum(isinstance(v, kinds) and v.weight.requires_grad for v in task.model.modules()) > 1
