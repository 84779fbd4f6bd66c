"""Beginning again near the best point: kinks part many local minima, a few percent apart."""

from collections.abc import Iterable

import equinox as eqx
import jax

from irmjax.errors import InputError
from irmjax.problem.method import Method, as_wrapped
from irmjax.staging.host import xp
from irmjax.status import Status
from irmjax.strategies.driver import Driven, Strategy
from irmjax.strategies.phases import ENDINGS, Origin, Phases


class Restarted(Strategy):
    """A method that begins again about one spread from its best point, and keeps the best.

    The status is that of the attempt which found the best point, and after the first attempt
    `history.objective` shows the best so far. A restart that fails is counted in the result's
    `failed_restarts`, and the next one follows.

    Args:
        restarts: how often at most.
        after: the statuses that call for a restart; by default every ending but a failure.
        max_iterations: of all attempts together; by default enough for each to use its own.
    """

    method: Driven  # type: ignore[misc]
    restarts: int = eqx.field(static=True)
    after: tuple[Status, ...] = eqx.field(static=True)
    max_iterations: int = eqx.field(static=True)  # type: ignore[misc]

    def __init__(
        self,
        method: Method,
        restarts: int = 4,
        *,
        after: Iterable[Status] = ENDINGS,
        max_iterations: int | None = None,
    ) -> None:
        if restarts < 0:
            raise InputError(f"restarts is {restarts}: it must not be negative")
        self.method, self.restarts, self.after = as_wrapped(method), restarts, tuple(after)
        usual = (restarts + 1) * method.max_iterations
        self.max_iterations = usual if max_iterations is None else max_iterations

    def phases(self) -> Phases:
        own = self.method.phases()
        again = own.as_attempt(0, Origin.NEAR_BEST, self.after)
        again = again._replace(rank=xp.where(own.attempt == 0, own.rank.max() + 1, own.rank))
        again = jax.tree.map(lambda column: xp.tile(column, self.restarts), again)
        restart = xp.repeat(xp.arange(1, self.restarts + 1), len(own.steps))
        return own.then(again._replace(attempt=again.attempt + restart * (own.attempt.max() + 1)))
