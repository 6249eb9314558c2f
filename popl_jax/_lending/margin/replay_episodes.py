"""The worst windows of a replay, and the crash that each of them holds."""

import math
from threading import Event

import jax
import numpy as np
import xarray as xr

from popl_jax._engine import Placement

from .replay_jobs import ReplayInputs, losing_accounts
from .replay_windows import ReplayPeriods

_EPISODES = 5


def _episodes(order: np.ndarray, periods: ReplayPeriods) -> list[int]:
    """The worst start, then the worst whose window shares no day with that one's, and so on."""
    if periods.kind != "history":
        return list(order)
    found, starts = list[int](), periods.windows.starts
    while order.size and len(found) < _EPISODES:
        found.append(order[0])
        order = order[np.abs(starts[order] - starts[order[0]]) >= periods.windows.span]
    return found


def worst_starts(
    whole: xr.Dataset, periods: ReplayPeriods, tail: float
) -> tuple[np.ndarray, np.ndarray]:
    """The tail's starts and the episodes', for each rule, policy and delay."""
    loss = whole["loss"].values
    calls = np.broadcast_to(whole["calls"].values[:, :, None], loss.shape)
    order = np.lexsort((-calls, -loss))
    found = [_episodes(x, periods) for x in order.reshape(-1, order.shape[-1])]
    count = min(map(len, found))
    size = math.ceil(tail * loss.shape[-1] - 1e-9) if periods.kind == "history" else 0
    return order[..., :size], np.reshape([x[:count] for x in found], (*loss.shape[:-1], count))


def crash_rows(
    lending: ReplayInputs, whole: xr.Dataset, episodes: np.ndarray, placement: Placement
) -> np.ndarray:
    """For each episode, the row whose margin calls led to the largest loss.

    Where nothing is lost, it is the row on which the book's holdings were worth least.
    """
    starts = np.unique(episodes)
    lending, stop = lending.only(starts), Event()
    windows, cases = lending.windows, episodes.shape[:-1]
    items = losing_accounts(whole["expected_loss"].values)
    by_item = np.zeros((len(items), *cases[1:], starts.size, windows.steps + 2))

    def add_accounts(place: int, device: jax.Device) -> None:
        for calls in lending.calls(lending.loans(*items[place]), placement, stop):
            pair, policy, delay = np.nonzero(loss := calls.loss())
            start, step = calls.start[calls.counts][pair], calls.step[calls.counts][pair, policy]
            np.add.at(by_item[place], (policy, delay, start, step), loss[pair, policy, delay])

    placement.run(add_accounts, range(len(items)), stop)
    lost = np.zeros((cases[0], *by_item.shape[1:]))
    for (rule, _), part in zip(items, by_item, strict=True):
        lost[rule] += part
    long, short = lending.positions.by_asset()[:, lending.kept]
    lowest = [
        (
            windows.values[row : row + windows.steps + 1] @ ((long - short) / windows.values[row])
        ).argmin()
        for row in windows.starts
    ]
    step = np.where(lost.any(axis=-1), lost.argmax(axis=-1), lowest)
    rows = windows.starts + np.maximum(step - 1, 0)
    return np.take_along_axis(rows, starts.searchsorted(episodes), axis=-1)
