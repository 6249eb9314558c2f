"""`core.solve`: one point as a pure JAX function."""

from functools import partial

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jax.typing import ArrayLike

from .._base import InputError
from ._derivatives import Inputs, optimum
from ._problem import Flag, Matrix, Region, Scalar, Solution, default_tolerance, safe_sqrt
from ._solvers import check_method


def _is_covariance(cov: Matrix) -> Flag:
    sigma = safe_sqrt(jnp.diagonal(cov))
    unit = jnp.where(sigma > 0, sigma, 1)
    correlation = cov / unit / unit[:, None]
    rounding = 16 * len(cov) * jnp.finfo(cov.dtype).eps
    lower = jnp.linalg.cholesky(correlation + rounding * jnp.eye(len(cov), dtype=cov.dtype))
    # Loose enough for a finite-difference step in one entry, which is averaged with its mirror.
    return jnp.all(jnp.isfinite(lower) & (jnp.abs(correlation - correlation.T) < 1e-2))


def _in_range(inputs: Inputs) -> Flag:
    region = inputs.region
    valid = jnp.all(jnp.isfinite(inputs.mean))
    valid &= (inputs.k > 0) & (region.rate >= 0) & (region.limit >= 0)
    valid &= jnp.isfinite(inputs.k + region.rate + region.limit)
    if region.deposit_rate is not None:
        valid &= jnp.isfinite(region.deposit_rate) & (region.deposit_rate <= region.rate)
    if region.cap is not None:
        valid &= jnp.all(region.cap >= 0) & (jnp.sum(region.cap) >= region.floor - region.rounding)
    return valid


@partial(jax.jit, static_argnums=0)
def _solve(method: str, inputs: Inputs, tol: Scalar) -> Solution:
    # GPUs otherwise multiply float32 at a precision too low to certify.
    with jax.default_matmul_precision("highest"):
        is_covariance = _is_covariance(jax.lax.stop_gradient(inputs.cov))
        # This also keeps the check's LAPACK call apart from the solver's; `_lanes` says why.
        cov = jnp.where(is_covariance, inputs.cov, 0)
        solution, _ = optimum(method, inputs._replace(cov=(cov + cov.T) / 2), tol)
    # The certificate assumes valid input. Traced values cannot raise, so they are marked: by a
    # product, which makes the derivatives NaN too.
    valid = is_covariance & _in_range(inputs)
    poison = jnp.where(valid, 1, jnp.nan).astype(tol.dtype)
    marked = jax.tree.map(lambda field: field * poison, solution)
    return marked._replace(converged=solution.converged & valid)


def solve(
    mean: ArrayLike,
    cov: ArrayLike,
    alpha: ArrayLike,
    rate: ArrayLike = 0.0,
    limit: ArrayLike = 0.0,
    *,
    method: str = "auto",
    tol: ArrayLike | None = None,
    max_weight: ArrayLike | None = None,
    deposit_rate: ArrayLike | None = None,
) -> Solution:
    """Solve one point. Composes with `jax.jit`, `jax.vmap` and `jax.grad`.

    The precision is that of `mean` and `cov`; `tol` defaults to 1e-8 in float64 and 1e-4 in
    float32. Wrong shapes raise `InputError`. Wrong values cannot raise under `jit`: they give NaN
    and `converged` false. Nothing warns here, so check `converged`.
    """
    check_method(method)
    mean, cov = jnp.asarray(mean), jnp.asarray(cov)
    dtype = jnp.promote_types(jnp.result_type(mean, cov, float), jnp.float32)
    if mean.ndim != 1 or mean.size == 0 or cov.shape != 2 * mean.shape:
        raise InputError(
            f"mean has shape {mean.shape} and cov {cov.shape}; they must be (n,) and (n, n). "
            "Use jax.vmap for a stack of markets."
        )

    def scalar(name: str, value: ArrayLike) -> Scalar:
        array = jnp.asarray(value, dtype)
        if array.ndim:
            raise InputError(
                f"{name} has shape {array.shape}, but core.solve takes one point. "
                "Use jax.vmap, or popl_jax.solve."
            )
        return array

    cap = None if max_weight is None else jnp.asarray(max_weight, dtype)
    if cap is not None and cap.shape not in ((), mean.shape):
        raise InputError(f"max_weight has shape {cap.shape}; give one number or {mean.size}.")
    region = Region(
        scalar("rate", rate),
        scalar("limit", limit),
        None if cap is None else jnp.broadcast_to(cap, mean.shape),
        None if deposit_rate is None else scalar("deposit_rate", deposit_rate),
    )
    inputs = Inputs(mean.astype(dtype), cov.astype(dtype), -ndtri(scalar("alpha", alpha)), region)
    return _solve(method, inputs, scalar("tol", default_tolerance(dtype) if tol is None else tol))
