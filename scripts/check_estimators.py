"""Run all of scikit-learn's checks on each estimator. It takes a few minutes."""

import sys

from sklearn.utils.estimator_checks import check_estimator

from maid_torch import estimators

if __name__ == "__main__":
    models = [getattr(estimators, name)() for name in estimators.__all__]
    failures = 0
    for model in (*models, estimators.AdditiveRegressor("poisson")):
        results = check_estimator(model, on_skip=None, on_fail=None)
        failed = [result for result in results if result["status"] == "failed"]
        print(f"{model}: {len(failed)} of {len(results)} checks failed", flush=True)
        for result in failed:
            print(f"  {result['check_name']}: {result['exception']}")
        failures += len(failed)
    sys.exit(failures > 0)
