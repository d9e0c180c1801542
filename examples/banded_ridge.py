"""Predict many targets from bands of features, with a penalty for each band and each target."""

import numpy as np
from sklearn.linear_model import RidgeCV

from maid_torch.estimators import GroupRidgeCV

rng = np.random.default_rng(0)
bands = np.arange(120) // 30
used = np.arange(12) // 3  # Each target depends on one band.
features = rng.standard_normal((1200, 120))
weights = 0.25 * rng.standard_normal((120, 12)) * (bands[:, None] == used)
targets = features @ weights + rng.standard_normal((1200, 12))
training, test = (features[:200], targets[:200]), (features[200:], targets[200:])

banded = GroupRidgeCV(bands).fit(*training)
plain = RidgeCV(np.logspace(0, 4, 20), alpha_per_target=True).fit(*training)
print(f"R² on new rows: {banded.score(*test):.3f}, and with one penalty {plain.score(*test):.3f}.")
