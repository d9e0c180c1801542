"""Fit a smooth curve for each feature, each as smooth as the data ask for."""

import numpy as np
from numpy.typing import NDArray

from maid_torch.estimators import AdditiveRegressor


def true_curves(rows: NDArray[np.float64]) -> NDArray[np.float64]:
    wiggly, bent, straight, useless = rows.T
    return np.column_stack([np.sin(15 * wiggly), 6 * (bent - 0.5) ** 2, straight, 0 * useless])


rng = np.random.default_rng(0)
features = rng.random((400, 4))
truth = true_curves(features).sum(1)
model = AdditiveRegressor().fit(features, truth + 0.4 * rng.standard_normal(400))
error = np.sqrt(np.mean((model.predict(features) - truth) ** 2))
print(f"Error {error:.2f} from noise of 0.4. Log penalties:", np.log(model.penalties_).round(1))
