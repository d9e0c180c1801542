"""The scripts in examples/, each against scikit-learn or a closed form."""

import runpy

import numpy as np
import pytest
from idx import write_idx
from runs import ROOT, history, summary
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import Lasso, Ridge
from sklearn.model_selection import cross_val_score


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")


@pytest.mark.slow
def test_ridge_beats_a_grid_of_penalties():
    names = example("ridge_cross_validation")

    def error(penalty):
        model, data = Ridge(penalty, fit_intercept=False), (names["features"], names["targets"])
        return -cross_val_score(
            model, *map(np.asarray, data), scoring="neg_mean_squared_error"
        ).mean()

    assert names["loss"].item() == pytest.approx(error(names["log_penalty"].exp().item()))
    assert names["loss"].item() <= min(map(error, np.geomspace(1e-2, 10, 20)))


@pytest.mark.slow
def test_a_modules_penalties_generalise():
    names = example("module_penalties")
    assert names["status"] in ("converged", "settled")
    assert names["test_loss"] < 0.5 * names["optimizer"].history[0]["loss"]


def test_the_weighted_elastic_net_is_scikit_learns():
    names = example("weighted_elastic_net")
    a, b, weights = (
        names["a"].numpy(),
        names["b"].numpy(),
        names["log_weights"].exp().detach().numpy(),
    )
    stacked = np.vstack([a, np.sqrt(len(a) * names["RIDGE"]) * np.eye(10)]) / weights
    fit = Lasso(len(a) / len(stacked), fit_intercept=False, tol=1e-14, max_iter=10**6)
    np.testing.assert_allclose(
        names["x"], fit.fit(stacked, np.pad(b, (0, 10))).coef_ / weights, atol=1e-6
    )
    assert 0 < (names["x"] == 0).sum() < 10


def test_the_kernels_bandwidth_beats_its_neighbours():
    names = example("kernel_bandwidth")
    a, b, a_valid, b_valid = (names[key].numpy() for key in ("a", "b", "a_valid", "b_valid"))

    def error(factor):
        gamma = 0.5 / (factor * names["log_bandwidth"].exp().item()) ** 2
        fit = KernelRidge(names["log_penalty"].exp().item(), kernel="rbf", gamma=gamma).fit(a, b)
        return np.mean((fit.predict(a_valid) - b_valid) ** 2)

    assert names["loss"] == pytest.approx(error(1), rel=1e-4)
    assert error(1) < min(error(0.8), error(1.25))


@pytest.mark.slow
def test_data_cleaning_finds_the_wrong_labels():
    names = example("data_cleaning")
    assert (names["logits"][names["wrong"]] < 0).float().mean() > 0.9
    assert names["accuracy"]() > names["before"] + 0.08


@pytest.mark.slow
def test_the_cleaning_problem_runs_offline_and_on_idx_files(command, tmp_path):
    assert "Test accuracy" in command("train", "cleaning", "--budget", 500, "--out", "run")
    assert summary("run")["test_accuracy"] > 0.9
    assert summary("run")["wrong_found"] > 0.9
    write_idx(tmp_path)
    command("train", "cleaning", "--data", tmp_path, "--budget", 200, "--out", "idx")
    assert history("idx")[-1]["loss"] < history("idx")[0]["loss"]


@pytest.mark.slow
def test_the_small_networks_decay_brings_it_near_the_noise():
    names = example("small_network")
    before, after = (names["error"](names[key], *names["test"]) for key in ("first", "last"))
    assert after < 2 * 0.2**2 < before / 2


@pytest.mark.slow
def test_features_that_are_learned_through_argmin_fit_new_tasks():
    names = example("few_shot_layer")
    assert names["after"] < names["before"] / 5


@pytest.mark.slow
def test_learned_group_weights_lower_the_test_error():
    names = example("sparse_group_lasso")
    before, after = (names["error"](names[key], names["test"]) for key in ("first", "last"))
    assert after < 0.8 * before
    assert all(record["proved"] for record in names["optimizer"].history)


@pytest.mark.slow
@pytest.mark.filterwarnings("error:The problem does not run in float64")
def test_the_learned_weight_halves_the_completed_matrixs_error():
    names = example("matrix_completion")
    assert names["after"] < names["before"] / 2


@pytest.mark.slow
def test_banded_ridge_finds_each_targets_band():
    names = example("banded_ridge")
    assert (names["banded"].penalties_.argmin(1) == names["used"]).all()
    assert names["banded"].score(*names["test"]) > names["plain"].score(*names["test"]) + 0.05


@pytest.mark.slow
def test_the_additive_model_removes_most_of_the_noise():
    assert example("additive_model")["error"] < 0.4 / 2


@pytest.mark.slow
def test_the_conductivity_is_recovered():
    assert example("pde_coefficient")["error"] < 0.15


@pytest.mark.slow
def test_a_network_from_a_data_loader_beats_any_one_weight():
    names = example("data_loader")
    (noisy, clean), rough = map(np.asarray, names["test"]), np.diff(np.eye(64))
    fits = (
        np.linalg.solve(np.eye(64) + w * rough @ rough.T, noisy.T).T for w in np.geomspace(0.1, 10)
    )
    assert names["curve"][-1][1] < 0.6 * min(0.5 * ((x - clean) ** 2).sum(1).mean() for x in fits)
    assert len(names["curve"]) >= 6


@pytest.mark.slow
def test_maid_from_scratch_follows_the_librarys():
    names = example("maid_from_scratch")
    ours, theirs = names["ours"], names["optimizer"].history
    for key, count, tolerance in (("step_size", 10, 1e-6), ("loss", 60, 5e-3)):
        expected = [record[key] for record in theirs[:count]]
        assert [step[key] for step in ours[:count]] == pytest.approx(expected, rel=tolerance)
    assert ours[-1]["loss"] < ours[10]["loss"] - 3


@pytest.mark.slow
def test_adam_on_the_hypergradient_comes_near_to_maid():
    adam, maid = (curve[-1][1] for curve in example("adam_on_hypergradients")["curves"].values())
    assert maid < adam < 1.05 * maid


@pytest.mark.slow
def test_exact_tgv_gains_with_proved_steps():
    names = example("exact_tgv")
    assert names["after"] > names["before"] + 1.5
    assert all(record["proved"] for record in names["optimizer"].history)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
def test_imaml_learns_weights_that_adapt():
    names = example("imaml_sines")
    assert names["after"] < names["before"] / 2
