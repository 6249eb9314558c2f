"""`learn`: fit a predictor to what its portfolios earn, and not to the returns themselves."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from popl_jax._engine import DeviceLike, Placement, progress_bar
from popl_jax._io.inputs import complete_returns
from popl_jax._market.constraints.constraints import Constraints
from popl_jax._market.constraints.feasibility import checked_rules
from popl_jax._market.market import period_of
from popl_jax._market.normal import risk_multiple
from popl_jax._util import DataWarning, Floats, InputError, UncertifiedWarning, checks, warn
from popl_jax._util.argument_types import Precision

from . import steps
from .features import arrays, check_rows, row_count
from .steps import Task, earned_gamma

if TYPE_CHECKING:
    import pandas as pd

_LEAST_ROWS = 8


@cache
def _usual_optimizer() -> Any:
    """One object, so that its code is compiled once."""
    import optax

    return optax.adam(0.02)


@dataclass(frozen=True)
class _Model:
    predict: Callable[[Any, Any], Any]
    task: Task
    batch_size: int
    placement: Placement

    def computing(self) -> Any:
        return self.placement.computing(self.placement.devices[0])

    def mixes(self, params: Any, features: Any) -> tuple[Floats, np.ndarray]:
        """The best mix for each row of features, and whether it is certified."""
        count = row_count(features)
        rows = np.arange(-(-count // self.batch_size) * self.batch_size).clip(max=count - 1)
        task = self.task._replace(features=features)
        with self.computing():
            found = steps.mixes(self.predict, params, task, rows.reshape(-1, self.batch_size))
        weights, converged = (np.asarray(x).reshape(-1, *x.shape[2:])[:count] for x in found)
        return weights, converged


def _warn_if_uncertified(converged: np.ndarray) -> None:
    if failed := np.count_nonzero(~converged):
        warn(
            f"{failed:,} of {converged.size:,} portfolios are not certified optimal. Keep the "
            "predicted covariance away from singular, and use dtype='float64'.",
            UncertifiedWarning,
        )


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Learned:
    """The result of `learn`: the `params` of the `best_epoch`, and the γ earned after each epoch.

    `gain` is over the first parameters, on the held-out rows. Those rows also chose the epoch, so
    it is biased upward, and `is_significant` requires more than twice its `gain_error`.
    """

    params: Any
    training: np.ndarray
    held_out: np.ndarray
    best_epoch: int
    gain: float
    gain_error: float
    is_significant: bool
    names: list[str]
    _model: Any = None
    _time_unit: str = "period"

    def weights(self, features: Any) -> np.ndarray:
        """The mix for each row of `features`."""
        model = self._model
        weights, converged = model.mixes(self.params, arrays(features, model.placement.dtype))
        _warn_if_uncertified(converged)
        return weights

    def to_frame(self) -> pd.DataFrame:
        """One row for each epoch."""
        import pandas as pd

        curves = {"training": self.training, "held_out": self.held_out}
        return pd.DataFrame({"epoch": np.arange(self.training.size), **curves})

    def plot(self, ax: Any = None) -> Any:
        """Plot γ on the training rows and on the held-out rows against the epoch."""
        from popl_jax._report.plots.learning import learning

        return learning(self, ax)

    def __repr__(self) -> str:
        verdict = "" if self.is_significant else ", which is not statistically significant"
        return (
            f"Learned(epoch {self.best_epoch} of {self.training.size - 1}: held-out γ "
            f"{self.held_out[self.best_epoch]:.2%} per {self._time_unit}, a gain of "
            f"{self.gain:.2%} ± {self.gain_error:.2%}{verdict})"
        )


def _error(after: Floats, before: Floats, k: float, horizon: float) -> float:
    """The standard error of the difference in γ, from the influence function of each row."""

    def influence(earned: Floats) -> Floats:
        moves, size = earned - earned.mean(), earned.std() or np.inf
        return horizon * moves - k * horizon**0.5 * moves**2 / (2 * size)

    return float(np.std(influence(after) - influence(before), ddof=1) / after.size**0.5)


def _rules(constraints: Any, names: list[str], dtype: np.dtype) -> tuple[dict[str, Any], list[Any]]:
    """The constraints as numbers, which can be passed to compiled code."""
    if (rules := checked_rules(constraints, names)) is None:
        return {}, []
    if rules.needs_search:
        raise InputError("max_assets and min_position have no derivative. Leave them out.")
    if not rules.is_plain or constraints.linear is not None:
        raise InputError(
            "learn takes long-only bounds, groups and sectors. For other constraints, train "
            "through core.solve."
        )
    lower, upper, rows, least, most = rules.padded(len(names), dtype)[:5]
    groups = [(row > 0, *ends) for row, *ends in zip(rows, least, most, strict=True) if row.any()]
    return {"min_share": lower, "max_share": upper}, groups[1:]


def _check_prediction(model: _Model, params: Any, n: int) -> None:
    """Refuse a model whose mean or covariance has the wrong shape."""
    first = jax.tree.map(lambda x: x[0], model.task.features)
    with model.computing():
        found = jax.eval_shape(model.predict, params, first)
    shapes = [np.shape(x) for x in found] if isinstance(found, tuple | list) else np.shape(found)
    if shapes != [(n,), (n, n)]:
        raise InputError(
            f"predict(params, features[t]) must return a mean of shape ({n},) and a covariance of "
            f"shape ({n}, {n}), for one row; it gave {shapes}."
        )


def _warn_if_no_gradient(sizes: Floats) -> None:
    if skipped := np.count_nonzero(~np.isfinite(sizes)):
        warn(
            f"{skipped:,} of {sizes.size:,} steps were skipped, since a prediction was invalid. "
            "Build the covariance as F·Fᵀ plus a positive diagonal.",
            DataWarning,
        )
    elif not sizes.any():
        warn(
            "Nothing was learned, since no portfolio changes with the parameters: each holds one "
            "asset or is at its bounds. Start from smaller predicted means, or lower alpha.",
            DataWarning,
        )


def learn(
    predict: Callable[[Any, Any], Any],
    params: Any,
    features: Any,
    returns: Any,
    alpha: float,
    optimizer: Any = None,
    *,
    horizon: float | str = 1,
    constraints: Constraints | None = None,
    batch_size: int = 64,
    epochs: int = 100,
    holdout: float = 0.25,
    patience: int = 10,
    seed: int = 0,
    device: DeviceLike = None,
    dtype: Precision = "float64",
    progress: bool | None = None,
) -> Learned:
    """Train `params` so that the optimal portfolios of the predicted markets earn the highest γ.

    Args:
        predict: a JAX function; `predict(params, features[t])` is the mean and covariance of
            `returns[t]`.
        features: for each row, what was known before its return: an array, a frame, or a tuple or
            mapping of them.
        returns: simple returns, periods by assets, oldest first.
        optimizer: any of optax's; by default Adam, with steps of 0.02.
        horizon: the period that γ is measured over, as rows or a duration. Predictions are for one
            row.
        constraints: bounds, groups and sectors.
        holdout: the share of the rows that is held out for validation. They are the latest rows.
        patience: stop after this many epochs with no better γ on the held-out rows.

    Examples:
        >>> draw = np.random.default_rng(0)
        >>> signals = draw.normal(size=(640, 4, 2))  # only the first says anything
        >>> returns = 0.01 * signals[..., 0] + draw.normal(0, 0.02, (640, 4))
        >>> def predict(params, row):
        ...     return 0.002 * row @ params, 0.02**2 * np.eye(4)
        >>> learned = pj.learn(predict, np.zeros(2), signals, returns, alpha=0.1, epochs=20)
        >>> learned.is_significant, learned.weights(signals[:5]).shape
        (True, (5, 4))
        >>> pj.plots.learning(learned)
        <Axes: ...>
    """
    frame, placement = complete_returns(returns), Placement.of(device, dtype)
    names, values, dtype = list(frame.columns), frame.to_numpy(), placement.dtype
    rows = arrays(features, dtype)
    check_rows(features, rows, returns, frame)
    alpha = checks.scalar("alpha", checks.risk_levels(alpha))
    period = period_of(frame).over(horizon)
    k, term = float(risk_multiple(np.array([alpha]))[0]), period.horizon
    epochs, patience = checks.whole("epochs", epochs), checks.whole("patience", patience)
    split = round(len(frame) * (1 - checks.fraction("holdout", holdout)))
    if min(split, len(frame) - split) < _LEAST_ROWS:
        raise InputError(
            f"holdout = {holdout:g} leaves {split:,} rows to train on and {len(frame) - split:,} "
            f"to validate on. Each needs {_LEAST_ROWS} or more."
        )
    size = min(checks.whole("batch_size", batch_size, 2), split)
    numbers = (np.asarray(x, dtype) for x in (values, alpha, k, term))
    task = Task(rows, *numbers, *_rules(constraints, names, dtype))  # type: ignore[call-arg,arg-type]
    model, optimizer = _Model(predict, task, size, placement), optimizer or _usual_optimizer()
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError("optimizer must be an optax optimizer, such as optax.adam(0.02).")
    params = jax.tree.map(lambda x: checks.finite("params", x).astype(dtype), params)
    _check_prediction(model, params, len(names))

    def judged(params: Any) -> tuple[Floats, np.ndarray, list[float]]:
        weights, converged = model.mixes(params, rows)
        earned = np.einsum("tn,tn->t", weights, values)
        return (
            earned[split:],
            converged,
            [earned_gamma(x, k, term) for x in np.split(earned, [split])],
        )

    first = best = judged(params)
    if np.isnan(first[2]).any():
        raise InputError(
            f"With the initial params, the prediction for row {first[1].argmin()} is invalid. Its "
            "mean must be finite, and its covariance symmetric and positive semi-definite."
        )
    curves, sizes, best_params, best_epoch = [first[2]], [], params, 0
    draw = np.random.default_rng(checks.seed(seed))
    with model.computing(), progress_bar(epochs, "epochs", progress) as advance:
        (moving, state), task = steps.first_state(optimizer, params), jax.device_put(task)
        while len(curves) <= min(epochs, best_epoch + patience):
            batches = draw.permutation(split)[: split // size * size].reshape(-1, size)
            try:
                moving, state, slopes = steps.epoch(
                    predict, optimizer, moving, state, task, batches
                )
            except (TypeError, ValueError, AttributeError) as fault:
                if optimizer is _usual_optimizer():
                    raise
                raise InputError(
                    f"A step of the optimizer failed: {fault}. It is given the gradient, the "
                    "parameters, and value, grad, value_fn and obj_fn. Choose one that needs no "
                    "more, such as optax.adam(0.02)."
                ) from fault
            now = judged(params := jax.device_get(steps.to_judge(moving, state)))
            if now[2][1] > best[2][1] and not np.isnan(now[2][0]):
                best, best_params, best_epoch = now, params, len(curves)
            curves.append(now[2])
            sizes.append(slopes)
            advance(1)
    _warn_if_no_gradient(np.concatenate(sizes))
    _warn_if_uncertified(best[1])
    gain, error = best[2][1] - first[2][1], _error(best[0], first[0], k, term)
    training, held_out = np.transpose(curves)
    return Learned(
        params=best_params,
        training=training,
        held_out=held_out,
        best_epoch=best_epoch,
        gain=float(gain),
        gain_error=error,
        is_significant=bool(gain > 2 * error),
        names=names,
        _model=model,
        _time_unit=str(period),
    )
