"""The Newton equations of the general solver.

Each holding's pieces are eliminated, so that a step factorises one matrix of the assets' size; or,
for a factor model, one of the factors' size. The rows, the cones' axes and the few extra unknowns
form a small border around it, which is solved last.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag, cho_factor, cho_solve, lu_factor, lu_solve
from jaxtyping import Array, Float

from .._problem import Scalar
from .._sharding import varying_like
from .._solvers import Point, Scaling
from ._program import Conic, PerHinge, Slacks, Unknowns

Pairs = Float[Array, " pairs"]  # the bounds, the rows, and each hinge's surplus and shortfall
Stacked = Float[Array, " unknowns+border"]

_RIDGE_ULPS = 8  # keeps a factorisation alive along flat directions, such as duplicate assets


class State(NamedTuple):
    y: Unknowns
    slack: Pairs
    price: Pairs
    cones: Point
    cone_prices: Point


class Residuals(NamedTuple):
    """The residuals of the optimality conditions, which are 0 at a feasible, stationary point."""

    gradient: Unknowns
    slacks: Slacks
    unpaid: PerHinge  # a hinge's two prices add up to its cap


class Layout(NamedTuple):
    """The parts of the Newton system that do not change from step to step."""

    conic: Conic
    counted: Array  # the pairs that are inequalities
    equations: Array  # among the rows
    rows: Float[Array, "rows unknowns"]
    gram: Float[Array, "periods n n"] | None

    @classmethod
    def of(cls, conic: Conic) -> "Layout":
        (bounds, rows, equations), hinges, root = (
            conic.kinds(),
            conic.program.hinges,
            conic.program.root,
        )
        of_hinges = jnp.ones(0 if hinges is None else 2 * hinges.caps.size, bool)
        zero = jnp.zeros_like(conic.gain, shape=conic.gain.size + conic.extras)
        matrix = jax.jacrev(lambda y: conic.slacks(y).rows)(zero) * (rows | equations)[
            :, None
        ].astype(zero.dtype)
        gram = (
            jnp.einsum("tnf,tmf->tnm", root.loadings, root.loadings) if root.own is None else None
        )
        return cls(conic, jnp.concatenate([bounds, rows, of_hinges]), equations, matrix, gram)

    def split(self, pairs: Array) -> list[Array]:
        hinges = 0 if self.conic.program.hinges is None else self.conic.program.hinges.caps.size
        end = pairs.size - 2 * hinges
        return jnp.split(pairs, [end - len(self.rows), end, end + hinges])

    @property
    def caps(self) -> PerHinge:
        """A cap of 0 would leave its prices no interior."""
        program = self.conic.program
        return (
            self.rows[0, :0]
            if program.hinges is None
            else jnp.maximum(program.hinges.caps, program.eps**1.5)
        )

    def prices(self, state: State) -> Slacks:
        bounds, rows, surplus, _ = self.split(state.price)
        return Slacks(bounds, rows, surplus, state.cone_prices)

    def residuals(self, state: State) -> Residuals:
        found, pull = jax.vjp(self.conic.slacks, state.y)
        bounds, rows, surplus, shortfall = self.split(jnp.where(self.counted, state.slack, 0))
        off = jax.tree.map(
            jnp.subtract, found, Slacks(bounds, rows, surplus - shortfall, state.cones)
        )
        gradient = jax.grad(self.conic.objective)(state.y) + pull(self.prices(state))[0]
        return Residuals(gradient, off, self.caps - sum(self.split(state.price)[2:]))


def _by_cone(factors: Float[Array, " cones"], points: Point) -> Point:
    return Point(factors * points.head, factors[:, None] * points.tail)


class Equations:
    """The symmetric system at one state. Its unknowns are the change in y, and then the border's
    multipliers: one for each row and cone."""

    def __init__(self, layout: Layout, state: State) -> None:
        self.layout, self.state, conic = layout, state, layout.conic
        self._linear = jax.jit(lambda y: jax.jvp(conic.slacks, (state.y,), (y,))[1])
        self._transposed = jax.jit(
            lambda x: jax.vjp(conic.slacks, state.y)[1](varying_like(state.y, x))[0]
        )
        self.scaling = jax.vmap(Scaling.of)(state.cones, state.cone_prices)
        self._axis = Point(self.scaling.axis.head, -self.scaling.axis.tail)
        self._bend = 1 / self.scaling.eta**2
        self._slack, self._price = (
            jnp.where(layout.counted, x, 1) for x in (state.slack, state.price)
        )
        give = layout.split(self._slack / self._price)
        is_bound, self._is_row = layout.split(layout.counted)[:2]
        self._of_bounds, self._of_hinges = (
            jnp.where(is_bound, 1 / give[0], 0),
            1 / (give[2] + give[3]),
        )
        self._give = jnp.concatenate(
            [jnp.where(layout.equations, 0, give[1]), 1 / (2 * self._bend)]
        )
        nothing = jax.tree.map(jnp.zeros_like, layout.prices(state))
        axes = jax.vmap(
            lambda unit: self._transposed(nothing._replace(cones=_by_cone(unit, self._axis)))
        )
        self._border = jnp.concatenate(
            [layout.rows, axes(jnp.eye(self._bend.size, dtype=state.y.dtype))]
        )
        program = conic.program
        used = [program.k is not None, program.hinges is not None and program.hinges.has_level > 0]
        self._is_idle = jnp.concatenate(
            [~is_bound[: conic.gain.size], ~jnp.array(used), jnp.zeros(conic.extras - 2, bool)]
        )

    def _response(self, moved: Slacks) -> Slacks:
        """How far the prices fall as the slacks move, apart from those of the border."""
        cones = _by_cone(self._bend, Point(-moved.cones.head, moved.cones.tail))
        return Slacks(
            self._of_bounds * moved.bounds, 0 * moved.rows, self._of_hinges * moved.excess, cones
        )

    def _curvature(self, y: Unknowns) -> Unknowns:
        found = self._transposed(self._response(self._linear(y)))
        if self.layout.conic.program.aversion is None:
            return found
        return found - jax.jvp(jax.grad(self.layout.conic.objective), (self.state.y,), (y,))[1]

    def times(self, stacked: Stacked) -> Stacked:
        given, multipliers = jnp.split(stacked, [self.state.y.size])
        y = jnp.where(self._is_idle, 0, given)
        top = jnp.where(self._is_idle, given, self._curvature(y) + multipliers @ self._border)
        # Not a matrix product, which XLA fails to compile here for an A100.
        along_rows = jnp.sum(self._border * y[None], axis=1)
        return jnp.concatenate([top, along_rows - self._give * multipliers])

    def _for_holdings(self, give: Array) -> Callable[[Array], Array]:
        """A solver for the holdings' own matrix, where `give` is each holding's freedom to move
        alone.
        """
        conic, gram = self.layout.conic, self.layout.gram
        program, (loadings, own) = conic.program, conic.program.root
        weight = self._bend @ conic.cone_factors() ** 2 + (
            0 if program.aversion is None else 2 * program.aversion
        )
        stiffness = self._of_bounds[2 * conic.gain.size :].reshape(-1, *give.shape).sum(axis=0)
        stiffness += 0 if own is None else weight[:, None] * own**2
        give = give / (1 + give * stiffness)
        if gram is None:  # by Woodbury's identity; a factor model has one period and no hinges
            scaled = loadings[0] * jnp.sqrt(weight[0])
            inner = jnp.eye(scaled.shape[1], dtype=give.dtype) + scaled.T @ (
                give[0, :, None] * scaled
            )
            small = cho_factor(inner, lower=True)
            return lambda x: (x - cho_solve(small, ((x * give) @ scaled).T).T @ scaled.T) * give
        matrix, size = block_diag(*(weight[:, None, None] * gram)), jnp.sqrt(give).reshape(1, -1)
        if program.hinges is not None:
            flat = program.hinges.matrix.reshape(self._of_hinges.size, -1)
            matrix += (flat.T * self._of_hinges[None]) @ flat
        matrix *= size * size.T
        matrix += jnp.diag(1 + _RIDGE_ULPS * program.eps * jnp.diagonal(matrix))
        factor = cho_factor(matrix, lower=True)
        return lambda x: cho_solve(factor, (x * size).T).T * size

    def _for_pieces(self) -> Callable[[Array], Array]:
        """A solver for the pieces' block, with a right-hand side in each row."""
        conic, count = self.layout.conic, self.layout.conic.gain.size
        stiffness = (
            self._of_bounds[:count] + self._of_bounds[count : 2 * count] + conic.program.eps**0.85
        )
        give = jnp.where(self._is_idle[:count], 0, 1 / stiffness).reshape(conic.shape)
        total = jnp.sum(give, axis=1)
        share, for_holdings = (
            (give / jnp.where(total > 0, total, 1)[:, None])[None],
            self._for_holdings(total),
        )

        def solve(sides: Array) -> Array:
            sides = sides.reshape(-1, *conic.shape)
            change = for_holdings(jnp.sum(share * sides, axis=2).reshape(len(sides), -1))
            # Written by differences, since the piece that gives way most would else cancel.
            apart = sum(
                share[:, :, j, None] * (sides - sides[:, :, j, None]) for j in range(conic.shape[1])
            )
            return (
                share * change.reshape(-1, *total.shape)[:, :, None] + give[None] * apart
            ).reshape(-1, count)

        return solve

    def solver(self, refinements: int = 2) -> Callable[[Stacked], Stacked]:
        conic, dtype, for_pieces = self.layout.conic, self.state.y.dtype, self._for_pieces()
        count, extras = conic.gain.size, conic.extras
        of_extras = jax.vmap(self.times)(
            jnp.eye(extras, count + extras + self._give.size, count, dtype)
        )
        border = jnp.where(self._is_idle[None], 0, self._border)
        whole = jnp.concatenate(
            [of_extras, jnp.concatenate([border, -jnp.diag(self._give)], axis=1)]
        )
        across, corner = whole[:, :count], whole[:, count:]
        corner -= across @ (solved := for_pieces(across)).T
        unit = 1 / jnp.sqrt(jnp.max(jnp.abs(corner), axis=1) + conic.program.eps**2)
        corner *= unit[None] * unit[:, None]
        # Equations may repeat each other, as when groups cover the budget.
        ridge = (
            _RIDGE_ULPS * conic.program.eps * (jnp.abs(jnp.diagonal(corner)) + conic.program.eps)
        )
        factors = lu_factor(corner - jnp.diag(jnp.where(jnp.arange(unit.size) < extras, 0, ridge)))

        def refined(side: Stacked, found: Stacked) -> Stacked:
            left = side - self.times(found)
            last = unit * lu_solve(factors, unit * (left[count:] - solved @ left[:count]))
            return found + jnp.concatenate(
                [for_pieces(left[None, :count])[0] - last @ solved, last]
            )

        return lambda side: jax.lax.fori_loop(
            0, refinements, lambda _, found: refined(side, found), 0 * side
        )

    def _pushes(self, off: Residuals, products: Pairs, cone_sum: Point) -> tuple[Slacks, Array]:
        """How the prices would move if y stood still; and the hinges' shortfalls' products."""
        split, slack, price = self.layout.split, self._slack, self._price
        wanted, shortfall, (_, _, tail, spare) = split(products), split(slack)[3], split(price)
        of_shortfall = wanted[3] - shortfall * off.unpaid
        free = Slacks(
            self._of_bounds * wanted[0] / split(price)[0],
            0 * wanted[1],
            self._of_hinges * (wanted[2] / tail - of_shortfall / spare),
            jax.vmap(Scaling.invert)(self.scaling, cone_sum),
        )
        return jax.tree.map(jnp.subtract, free, self._response(off.slacks)), of_shortfall

    def side(self, off: Residuals, products: Pairs, cone_sum: Point) -> Stacked:
        """The right-hand side that removes the residuals, and changes the products as given."""
        top = off.gradient + self._transposed(self._pushes(off, products, cone_sum)[0])
        wanted = self.layout.split(products / self._price)[1]
        rows = jnp.where(self._is_row, wanted, 0) - jnp.where(
            self._is_row | self.layout.equations, off.slacks.rows, 0
        )
        cones = -jax.vmap(Point.dot)(self._axis, off.slacks.cones)
        return jnp.concatenate([jnp.where(self._is_idle, 0, top), rows, cones])

    def change(self, found: Stacked, off: Residuals, products: Pairs, cone_sum: Point) -> State:
        """The change in the whole state, from the solution for that `side`."""
        layout, size = self.layout, self.state.y.size
        y, of_rows, of_cones = jnp.split(found, [size, size + len(layout.rows)])
        moved, (push, of_shortfall) = self._linear(y), self._pushes(off, products, cone_sum)
        prices: Any = jax.tree.map(jnp.subtract, push, self._response(moved))
        slacks: Any = jax.tree.map(jnp.add, moved, off.slacks)
        shortfall = (of_shortfall + layout.split(self._slack)[3] * prices.excess) / layout.split(
            self._price
        )[3]
        slack = jnp.concatenate([slacks.bounds, slacks.rows, slacks.excess + shortfall, shortfall])
        price = jnp.concatenate(
            [prices.bounds, -of_rows, prices.excess, off.unpaid - prices.excess]
        )
        cone_prices = jax.tree.map(jnp.subtract, prices.cones, _by_cone(of_cones, self._axis))
        return State(y, jnp.where(layout.counted, slack, 0), price, slacks.cones, cone_prices)

    def shrinkage(self, change: State, scaled: tuple[Point, Point]) -> Scalar:
        """1 over the longest share of a change that stays inside."""
        falls = [
            jnp.where(self.layout.counted, -x / now, 0)
            for x, now in ((change.slack, self._slack), (change.price, self._price))
        ]
        falls += [jax.vmap(Scaling.shrinkage)(self.scaling, x) for x in scaled]
        return jnp.max(jnp.concatenate(falls))
