"""The constants of the paper's section 4.4, and the tolerances."""

import equinox as eqx

from irmjax.errors import InputError
from irmjax.irm.formulation import Formulation
from irmjax.irm.reduced import Reduced
from irmjax.numerics.arrays import Scalar, floats, is_traced


def _constant(default: float) -> Scalar:
    return eqx.field(default=default, converter=floats)


class Constants(eqx.Module):
    """The arguments of `IRM`, which documents them."""

    formulation: Formulation = eqx.field(default_factory=Reduced)
    max_iterations: int = eqx.field(default=200, static=True)
    eta: Scalar = _constant(1.0)
    max_multiplier: Scalar = _constant(1e8)
    theta: Scalar = _constant(0.9)
    omega: Scalar = _constant(1.0)
    radius: Scalar = _constant(2.0)
    min_radius: Scalar = _constant(1e-6)
    tau1: Scalar = _constant(1e6)
    tau2: Scalar = _constant(1e6)
    acceptance: Scalar = _constant(0.1)
    shrink: Scalar = _constant(0.5)
    feasibility_tolerance: Scalar = _constant(1e-6)
    tangent_tolerance: Scalar = _constant(1e-5)
    objective_tolerance: float | None = eqx.field(default=None, static=True)
    patience: Scalar = _constant(6)
    gap: Scalar = _constant(1e-10)
    merit: bool = eqx.field(default=True, static=True)

    def __check_init__(self) -> None:
        if not isinstance(self.formulation, Formulation):
            raise InputError(f"formulation is {self.formulation!r:.60}: give Reduced() or Paper()")
        if is_traced(self):
            return
        below_one = "theta", "acceptance", "shrink", "gap"
        may_be_zero = "max_iterations", "max_multiplier", "omega", "objective_tolerance"
        for name in self.__dataclass_fields__.keys() - {"formulation", "merit"}:
            if getattr(self, name) is None:
                continue
            value = float(getattr(self, name))
            if not (value > 0 or (value == 0 and name in may_be_zero)):
                raise InputError(f"{name} is {value:g}: it must be positive")
            if name in below_one and value >= 1:
                raise InputError(f"{name} is {value:g}: it must be below 1")
