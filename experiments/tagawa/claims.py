"""The paper's claims, each tested on a study. None means that a claim does not apply there."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.stats import norm

from .study import TABLE_ALPHA, Study


class Verdict(NamedTuple):
    holds: bool
    evidence: str


def _slack(study: Study) -> float:
    """Two certified gaps at the largest limit."""
    return (
        2 * study.fixed.attrs["tol"] * study.market.scale * (1 + study.fixed["limit"].max().item())
    )


def _all_or_nothing(study: Study) -> Verdict:
    loan = study.fixed["loan"].sel(limit=slice(1, None))
    partial = int(((loan > 1e-6) & (loan < loan["limit"] - 1e-6)).sum())
    return Verdict(partial == 0, f"{partial} partial loans in {loan.size} points")


def _monotone(study: Study) -> Verdict:
    gamma, slack = study.fixed["gamma"], _slack(study)
    gains = np.concatenate([-gamma.diff("rate").values.ravel(), gamma.diff("limit").values.ravel()])
    better, worse = np.count_nonzero(gains > slack), np.count_nonzero(gains < -slack)
    return Verdict(
        worse == 0 < better, f"γ rises in {better} of {gains.size} steps, falls in {worse}"
    )


def _under_ceiling(study: Study) -> Verdict:
    under, given = (
        np.count_nonzero(study.rates < study.decision.ceiling),
        np.isfinite(study.rates).sum(),
    )
    return Verdict(under == given, f"{under} of {given} rates")


def _whole_loan(study: Study) -> Verdict | None:
    workable = study.rates < study.decision.ceiling
    if not workable.any():
        return None
    whole = np.isclose(study.decided.loan, study.decided.limit)[:, workable]
    return Verdict(whole.all(), f"{whole.sum()} of {whole.size} points")


def _port1_blanks(study: Study) -> Verdict | None:
    if study.name != "port1":
        return None
    none = not study.decision.viable[TABLE_ALPHA <= 0.10].any()
    return Verdict(none, f"a rate exists above α = {study.decision.min_alpha:.3f}")


def _port2_declines(study: Study) -> Verdict | None:
    if study.name != "port2":
        return None
    borrows = study.fixed["alpha"].values[study.fixed["loan"].sel(rate=0.03, limit=2).values > 0]
    return Verdict(
        not borrows.size, f"borrows from α = {borrows[0]:.3f}" if borrows.size else "never borrows"
    )


def _scaling_falls_short(study: Study) -> Verdict:
    fixed, market = study.fixed, study.market
    mix = fixed["weights"].isel(rate=0, limit=0).values
    no_loan = mix @ market.mean + norm.ppf(fixed["alpha"]) * np.sqrt(
        np.sum(mix @ market.cov * mix, axis=1)
    )
    total, rate = 1 + fixed["loan"].values, fixed["rate"].values[:, None]
    shortfall = (
        fixed["gamma"].values - (total * no_loan[:, None, None] - (total - 1) * rate)
    ).max()
    return Verdict(shortfall > _slack(study), f"it falls short by at most {max(shortfall, 0):.0e}")


CLAIMS: dict[str, Callable[[Study], Verdict | None]] = {
    "The loan is all or nothing": _all_or_nothing,
    "A lower rate and a higher limit help": _monotone,
    "Each Table 4 rate is under its ceiling": _under_ceiling,
    "Under the ceiling, eq. 24 gives eq. 46 (the whole loan)": _whole_loan,
    "port1 has no rate at α ≤ 0.10": _port1_blanks,
    "port2 does not borrow at 0.03": _port2_declines,
    "The scaled no-loan optimum need not be optimal": _scaling_falls_short,
}


def report(studies: list[Study]) -> str:
    lines = []
    for claim, test in CLAIMS.items():
        verdicts = [(study.title, verdict) for study in studies if (verdict := test(study))]
        lines.append(claim)
        lines += [
            f"  {title:<16} {'holds' if v.holds else 'FAILS'}  {v.evidence}"
            for title, v in verdicts
        ]
        lines += ["  not tested: its data were skipped"] * (not verdicts)
    return "\n".join(lines)
