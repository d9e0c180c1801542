"""The loop that every run goes through."""

import math
import warnings

import pytest
from hypothesis import given
from hypothesis import strategies as st
from known import Smoothing, comparable, finish

from maid_torch import MAIDOptimizer
from maid_torch.outer.driver import Ending, LittleGain, Stop, drive


def run(budget=200, **options):
    case = Smoothing(start=(-4.0, -4.0))
    optimizer = MAIDOptimizer([case.theta], budget=budget)
    return drive(optimizer, case.problem(), **options), optimizer, case


def test_without_limits_it_takes_the_steps_of_a_users_loop():
    seen, case = [], Smoothing(start=(-4.0, -4.0))
    ending, optimizer, _ = run(after_step=seen.append)
    finish(theirs := MAIDOptimizer([case.theta], budget=200), case.problem())
    assert ending.status == theirs.status
    assert comparable(seen) == comparable(optimizer.history) == comparable(theirs.history)


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"max_steps": 2}, "step limit"),
        ({"after_step": lambda record: Ending("mine") if record["step"] == 2 else None}, "mine"),
        ({"little_gain": LittleGain(lambda loss, fall: math.inf, steps=2)}, "settled"),
    ],
)
def test_a_limit_ends_it_after_a_step(options, status):
    ending, optimizer, _ = run(**options)
    assert (ending.status, len(optimizer.history), optimizer.done) == (status, 2, False)


def test_a_watch_ends_it_in_mid_solve_at_the_last_step():
    def watch(work):
        if work > 60:
            raise Stop("mine", "Enough.")

    ending, optimizer, case = run(watch=watch)
    assert ending == ("mine", "Enough.")
    assert (
        optimizer.history[-1]["loss_lower"] <= case.exact() <= optimizer.history[-1]["loss_upper"]
    )
    assert optimizer.work <= 60


def test_a_run_without_a_step_warns_from_minimize_and_not_from_the_driver():
    with warnings.catch_warnings(action="error"):
        assert run(budget=3)[0].status == "budget spent"
    case = Smoothing()
    with pytest.warns(UserWarning, match="without a step") as caught:
        MAIDOptimizer([case.theta], budget=3).minimize(case.problem())
    assert [each.filename for each in caught] == [__file__]


@given(
    gains=st.lists(st.floats(0, 1), min_size=1, max_size=12),
    steps=st.integers(1, 3),
    share=st.sampled_from([0.0, 0.25, 0.5]),
)
def test_little_gain_looks_back_over_enough_steps_and_work(gains, steps, share):
    course = [(k, 20 - sum(gains[:k])) for k in range(len(gains) + 1)]
    back = max(steps, math.ceil(share * len(gains)))
    little = back <= len(gains) and course[-1 - back][1] - course[-1][1] <= 0.7
    assert bool(LittleGain(lambda *_: 0.7, steps, share).ending(20, course)) == little
