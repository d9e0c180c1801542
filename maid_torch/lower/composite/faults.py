"""What can be wrong with the lower level at some hyperparameters, and not at others."""


class InvalidProblem(ValueError):
    """The lower level is at fault at these hyperparameters, though it may not be at others."""

    fault: str


class CurvatureError(InvalidProblem):
    """The lower level is less convex than ``mu`` says, at these hyperparameters."""

    def __init__(self, curvature: float, mu: float, sample: int | None = None) -> None:
        super().__init__(curvature, mu, sample)
        self.fault = f"the lower level has curvature {curvature:.3g}, below `mu` = {mu:.3g}"
        if not mu:
            self.fault = f"the lower level is not {'strongly ' * (curvature >= 0)}convex"

    def __str__(self) -> str:
        sample = self.args[2]
        return self._advice() + ("" if sample is None else f" This was met in sample {sample}.")

    def _advice(self) -> str:
        curvature, mu, _ = self.args
        if not mu and curvature < 0:
            return (
                f"`lower` is not convex in x: it has negative curvature ({curvature:.3g}). Pass "
                "`convex=False` to follow a local minimum."
            )
        if not mu:
            return (
                "`lower` is not strongly convex in x: it is flat in a direction on which the loss "
                "depends. Add a small multiple of the squared norm of x to it."
            )
        if curvature < 0:
            return (
                f"The lower level has negative curvature ({curvature:.3g}): `lower` must be "
                f"strongly convex in x, with constant `mu` = {mu:.3g}."
            )
        return (
            f"T{self.fault[1:]}. The guarantee needs `mu` to be a true lower bound: give a smaller "
            "one, or add a quadratic term to `lower`."
        )
