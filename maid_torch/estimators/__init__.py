"""Estimators that learn a penalty for each group. They need scikit-learn, which is an extra."""

from importlib.util import find_spec

if find_spec("sklearn") is None:
    raise ImportError("maid_torch.estimators needs an extra: pip install scikit-learn")

from maid_torch.estimators.additive import AdditiveClassifier, AdditiveRegressor
from maid_torch.estimators.linear import GroupLogisticCV, GroupRidgeCV

__all__ = ["AdditiveClassifier", "AdditiveRegressor", "GroupLogisticCV", "GroupRidgeCV"]
