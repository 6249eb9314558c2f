"""The probability that a borrower stays when the rate rises from that of the first policy."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, Float


class ExponentialAttrition(NamedTuple):
    """Attrition in which each further rise in the rate loses the same share of the rest."""

    sensitivity: Float[Array, ""]  # to a rise in the rate for one row

    def staying(
        self,
        rates: Float[Array, "policies ..."],
        mean: Float[Array, "..."],
        volatility: Float[Array, "..."],
    ) -> Float[Array, "policies ..."]:
        return jnp.exp(-self.sensitivity * jnp.maximum(rates - rates[0], 0))


class ModelAttrition(NamedTuple):
    """A borrower stays while the rate is under their portfolio's ceiling, μ + Φ⁻¹(α)·σ.

    Their α is unknown, but they borrow at the first policy's rate. It is uniform on (0, 0.5),
    unless the `quantiles` Φ⁻¹(α) and their `shares` are given.
    """

    quantiles: Float[Array, " clients"] | None = None
    shares: Float[Array, " clients"] | None = None

    def borrowing(
        self,
        rates: Float[Array, "..."],
        mean: Float[Array, "..."],
        volatility: Float[Array, "..."],
    ) -> Float[Array, "..."]:
        """The probability that the ceiling is above each rate."""
        score = (rates - mean) / volatility
        if self.quantiles is None or self.shares is None:
            return jnp.where(score < 0, 1 - 2 * ndtr(score), 0)
        return jnp.where(self.quantiles > score[..., None], self.shares, 0).sum(axis=-1)

    def staying(
        self,
        rates: Float[Array, "policies ..."],
        mean: Float[Array, "..."],
        volatility: Float[Array, "..."],
    ) -> Float[Array, "policies ..."]:
        """One who would not borrow at the first rate has reasons of their own, and stays."""
        chance = self.borrowing(rates, mean, volatility)
        return jnp.where(chance < chance[0], chance / chance[0], 1)


Attrition = ExponentialAttrition | ModelAttrition
