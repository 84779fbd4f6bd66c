"""Whether an estimate is better than its prior, in figures and in words."""

from typing import NamedTuple

# A smaller lead, in standard errors, may be chance.
_SURE_LEAD = 2.0


class Validation(NamedTuple):
    """The %RMSE to expect on counts that were not fitted, from leaving out each site in turn.

    `prior` is that of the prior matrix, under Wardrop on the network as coded. Both leave out the
    `doubted` counts; `with_doubted` is the same pair with them. `lead` is the estimate's in standard
    errors. `improves` is None if there are too few `sites` to tell.
    """

    prior: float
    expected: float
    with_doubted: tuple[float, float]
    sites: int
    doubted: int
    lead: float
    improves: bool | None

    @property
    def verdict(self) -> str:
        if self.improves is None:
            return "too few sites to tell whether this is better than the prior"
        if not self.improves:
            return "the counts cannot improve on the prior"
        surely = "" if self.lead >= _SURE_LEAD else "probably "
        return f"{surely}better than the prior on unseen counts"

    def __str__(self) -> str:
        text = f"{self.verdict}: expect {self.expected:.1f} %RMSE there, against the prior's {self.prior:.1f}, from {self.sites:,} site(s)"
        if self.doubted:
            prior, expected = self.with_doubted
            text += (
                f"; with the {self.doubted:,} doubted count(s), {expected:.1f} against {prior:.1f}"
            )
        return text
