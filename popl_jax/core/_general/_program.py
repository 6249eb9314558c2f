"""The general problem and its proof. Over one period or several, it is

    maximise  appetite·(mean − fees − interest) − k·σ − aversion·σ² + the hinges' part

for holdings x = s·w, where the mix w keeps the rules, and s = 1 + loan − deposit. The holdings may
be capped, and the mean may have a target. Every rule on w is a cone in (x, s), so this is a
second-order cone program. Its unknowns y are each piece of each holding, measured from its lower
bound, and then a few extras: a bound on σ, the hinges' level, the loans and the deposits.

With any multipliers in the dual cones, the Lagrangian is linear and its maximum over the pieces'
bounds is a sum. That is the upper bound. The lower bound is the holdings' own value, and those are
checked against the rules as they were stated, not as pieces.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._control import in_turn_on_cpu
from .._problem import Flag, Matrix, Region, Rules, Scalar, safe_sqrt
from .._solvers import Point

Holdings = Float[Array, "periods n"]
ByPeriod = Float[Array, " periods"]
Unknowns = Float[Array, " unknowns"]
PerHinge = Float[Array, " hinges"]

_EIGENVALUE_ULPS = 8  # of the largest: smaller ones are the eigensolver's noise


class Root(NamedTuple):
    """Each period's covariance, as loadings·loadingsᵀ + diag(own²)."""

    loadings: Float[Array, "periods n factors"]
    own: Holdings | None = None  # with it, no n × n matrix is ever formed

    def exposures(self, holdings: Holdings) -> Float[Array, "periods directions"]:
        """The exposures to each direction of risk, whose Euclidean length is the volatility."""
        common = jnp.einsum("tn,tnf->tf", holdings, self.loadings)
        return (
            common if self.own is None else jnp.concatenate([common, self.own * holdings], axis=1)
        )


def root_of(cov: Matrix) -> Matrix:
    """A square root whose derivative is defined even where eigenvalues are equal."""
    sigma = safe_sqrt(jnp.diagonal(still := jax.lax.stop_gradient(cov)))
    unit = jnp.where(sigma > 0, sigma, 1)
    values, vectors = in_turn_on_cpu(lambda x: tuple(jnp.linalg.eigh(x)))(
        still / unit[None] / unit[:, None]
    )
    is_firm = values > _EIGENVALUE_ULPS * jnp.finfo(cov.dtype).eps * values[-1]
    lengths = jnp.sqrt(jnp.where(is_firm, values, 1))[None]
    root = jnp.where(is_firm[None], unit[:, None] * vectors * lengths, 0)
    inverse = jnp.where(is_firm[None], vectors / lengths / unit[:, None], 0)
    change = (cov - still) @ inverse
    return root + change - root @ (inverse.T @ change) / 2


class Hinges(NamedTuple):
    """Adds level + Σ (tilt·excess − caps·max(0, −excess)), for excess = offset + matrix·x − level.

    With the level free, that is the mean of a tail of scenarios. With the level held at 0, it is a
    cost of trading.
    """

    matrix: Float[Array, "hinges periods n"]
    offset: PerHinge
    caps: PerHinge
    tilt: PerHinge
    has_level: Scalar  # 1 or 0

    def excess(self, holdings: Holdings, level: Scalar) -> PerHinge:
        return self.offset + jnp.tensordot(self.matrix, holdings, 2) - self.has_level * level


class Slacks(NamedTuple):
    """The nonnegative slacks, the hinges' excess, and the slacks in second-order cones."""

    bounds: Float[Array, " bounds"]  # under and over each piece, and then each capped holding
    rows: Float[Array, " rows"]
    excess: PerHinge
    cones: Point  # with a leading axis


class Figures(NamedTuple):
    value: Scalar
    expected_return: Scalar
    volatility: Scalar
    loan: ByPeriod


class Program(NamedTuple):
    """A problem for the general solver, in units of the market's scale.

    The constraints and the region's rate have a leading axis of periods.
    """

    mean: Holdings
    root: Root
    rules: Rules
    k: Scalar | None = None
    region: Region | None = None  # None holds the mix alone
    hinges: Hinges | None = None
    appetite: Scalar | float = 1.0
    aversion: Scalar | None = None
    target: Scalar | None = None

    def over(self, scale: Scalar) -> "Program":
        """The program divided by `scale`, to convert it from the market's own units."""

        def part(x: Array | None) -> Array:
            return None if x is None else x / scale  # type: ignore[return-value]

        rules, region, hinges = self.rules, self.region, self.hinges
        rules = rules._replace(
            short_fee=part(rules.short_fee), max_tracking_error=part(rules.max_tracking_error)
        )
        if region is not None:
            region = region._replace(rate=part(region.rate), deposit_rate=part(region.deposit_rate))
        if hinges is not None:
            hinges = hinges._replace(matrix=part(hinges.matrix), offset=part(hinges.offset))
        aversion = None if self.aversion is None else self.aversion * scale
        scaled = part(self.mean), Root(*map(part, self.root)), rules, self.k, region, hinges
        return Program(*scaled, self.appetite, aversion, part(self.target))

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.mean.dtype).eps)

    @property
    def leeway(self) -> float:
        """How far a tracking error or a mean may miss its bound, so that it has an interior."""
        return 1e-9 if self.eps < 1e-10 else 1e-5

    def figures(self, holdings: Holdings, level: Scalar) -> Figures:
        """The objective's `value`, and its parts."""
        region, loan = self.region, 0 * holdings[:, 0]
        mean = jnp.sum(self.mean * holdings) - jnp.sum(jax.vmap(Rules.fee)(self.rules, holdings))
        if region is not None:
            loan = jnp.sum(holdings, axis=1) - 1
            mean -= jnp.sum(region.interest(loan))
            loan += jax.lax.stop_gradient(jax.vmap(region.loan)(holdings) - loan)
        variance = jnp.sum(self.root.exposures(holdings) ** 2)
        value, risk = self.appetite * mean, safe_sqrt(variance)
        value -= 0 if self.k is None else self.k * risk
        value -= 0 if self.aversion is None else self.aversion * variance
        if (hinges := self.hinges) is not None:
            excess = hinges.excess(holdings, level)
            value += (
                hinges.has_level * level
                + hinges.tilt @ excess
                + hinges.caps @ jnp.minimum(excess, 0)
            )
        return Figures(value, mean, risk, loan)

    def allows(self, holdings: Holdings, figures: Figures) -> Flag:
        """Whether the holdings keep every rule, to rounding."""
        rules, total = self.rules, 1 + figures.loan[:, None]
        near = rules.rounding * jnp.maximum(jnp.sum(jnp.abs(holdings), 1, keepdims=True), 1)
        sums = jnp.einsum("tmn,tn->tm", rules.rows, holdings)
        over = [rules.lower * total - holdings, holdings - rules.upper * total]
        over += [rules.least * total - sums, sums - rules.most * total]
        if rules.max_short is not None:
            over += [
                jnp.sum(jnp.maximum(-holdings, 0), 1, keepdims=True)
                - rules.max_short[:, None] * total
            ]
        if rules.max_turnover is not None and rules.previous is not None:
            traded = jnp.sum(jnp.abs(holdings - rules.previous * total), 1, keepdims=True) / 2
            over += [traded - rules.max_turnover[:, None] * total]
        if rules.max_tracking_error is not None and rules.benchmark is not None:
            active = self.root.exposures(holdings - rules.benchmark * total)
            error = jnp.linalg.norm(active, axis=1, keepdims=True)
            over += [error - (rules.max_tracking_error[:, None] + self.leeway) * total]
        if (region := self.region) is not None:
            over += [total - 1 - region.limit, region.floor - total]
            over += [] if region.cap is None else [jnp.abs(holdings) - region.cap[None]]
        if self.target is not None:
            over += [self.target - self.leeway - figures.expected_return + 0 * total]
        return jnp.all(jnp.concatenate(over, axis=1) <= near)


class Conic(NamedTuple):
    """A `Program` in its unknowns y."""

    program: Program
    pieces: Rules  # with a leading period
    gain: Float[Array, "periods pieces"]  # the mean of each piece, after its fee

    @classmethod
    def of(cls, program: Program) -> "Conic":
        rules, cap = program.rules, program.region and program.region.cap
        if cap is not None:  # a cap of 0 would leave no interior
            barred = cap[None] <= 0
            lower, upper = jnp.maximum(rules.lower, 0), jnp.minimum(rules.upper, 0)
            rules = rules._replace(
                lower=jnp.where(barred, lower, rules.lower),
                upper=jnp.where(barred, upper, rules.upper),
            )
        pieces, saved = jax.vmap(Rules.in_pieces)(rules)
        count = saved.shape[1] // program.mean.shape[1]
        return cls(program, pieces, jnp.tile(program.mean, (1, count)) + saved)

    @property
    def shape(self) -> tuple[int, int, int]:
        """Periods, pieces of each holding, and assets."""
        periods, n = self.program.mean.shape
        return periods, self.gain.shape[1] // n, n

    @property
    def extras(self) -> int:
        return 2 + 2 * self.shape[0] * (self.program.region is not None)

    @property
    def cap(self) -> Float[Array, " n"] | None:
        region = self.program.region
        if region is None or region.cap is None:
            return None
        reach = jnp.max(jnp.maximum(self.program.rules.upper, -self.program.rules.lower), axis=0)
        return jnp.minimum(region.cap, 1 + reach * (1 + region.limit))

    @property
    def width(self) -> Float[Array, "periods pieces"]:
        return self.pieces.upper - self.pieces.lower

    def bank(self, y: Unknowns) -> tuple[ByPeriod, ByPeriod]:
        """The loans and the deposits."""
        if self.program.region is None:
            return (jnp.zeros_like(self.gain[:, 0]),) * 2
        return tuple(y[self.gain.size + 2 :].reshape(2, -1))

    def parts(
        self, y: Unknowns
    ) -> tuple[Float[Array, "periods pieces"], Float[Array, "periods 1"]]:
        """The pieces, and the total that is invested."""
        loan, deposit = self.bank(y)
        total = (1 + loan - deposit)[:, None]
        return y[: self.gain.size].reshape(self.gain.shape) + self.pieces.lower * total, total

    def holdings(self, y: Unknowns) -> Holdings:
        return self.parts(y)[0].reshape(self.shape).sum(axis=1)

    def level(self, y: Unknowns) -> Scalar:
        return y[self.gain.size + 1]

    def _net_mean(self, y: Unknowns) -> Scalar:
        (loan, deposit), region = self.bank(y), self.program.region
        mean = jnp.sum(self.gain * self.parts(y)[0])
        if region is None:
            return mean
        earned = 0 if region.deposit_rate is None else region.deposit_rate * jnp.sum(deposit)
        return mean - jnp.sum(region.rate * loan) + earned

    def objective(self, y: Unknowns) -> Scalar:
        """The objective without the hinges' penalty."""
        program, holdings = self.program, self.holdings(y)
        value = program.appetite * self._net_mean(y)
        value -= 0 if program.k is None else y[self.gain.size]
        if program.aversion is not None:
            value -= program.aversion * jnp.sum(program.root.exposures(holdings) ** 2)
        if (hinges := program.hinges) is not None:
            value += hinges.has_level * self.level(y) + hinges.tilt @ hinges.excess(
                holdings, self.level(y)
            )
        return value

    def cone_factors(self) -> Float[Array, "cones periods"]:
        """Each cone's factor on each period's exposures: that of σ, then of each tracking error."""
        program, eye = self.program, jnp.eye(self.shape[0], dtype=self.gain.dtype)
        of_risk = eye[:0] if program.k is None else program.k * jnp.ones_like(eye[:1])
        return jnp.concatenate([of_risk, eye[:0] if program.rules.benchmark is None else eye])

    def slacks(self, y: Unknowns) -> Slacks:
        """An affine function."""
        program, rules, (pieces, total) = self.program, self.program.rules, self.parts(y)
        holdings, above, eased = self.holdings(y), y[: self.gain.size], rules.rounding / 4
        bounds = [above, (self.width * total).ravel() - above]
        if (cap := self.cap) is not None:
            bounds += [(cap[None] + sign * holdings + eased / cap.size).ravel() for sign in (-1, 1)]
        sums = jnp.einsum("tmp,tp->tm", self.pieces.rows, pieces)
        allowance = jnp.where(self.pieces.least < self.pieces.most, eased, 0).astype(y.dtype)
        low, high = (
            [sums - self.pieces.least * total + allowance],
            [self.pieces.most * total - sums + allowance],
        )
        if (region := program.region) is not None:
            loan, deposit = self.bank(y)
            low, high = (
                [*low, loan, deposit],
                [*high, region.limit - loan, 1 - region.floor - deposit],
            )
        if program.target is not None:
            high += [self._net_mean(y) - program.target + program.leeway / 2]
        heads, tails = (
            [y[self.gain.size][None][: program.k is not None]],
            [program.root.exposures(holdings)[None][: program.k is not None]],
        )
        if rules.max_tracking_error is not None and rules.benchmark is not None:
            heads += [(rules.max_tracking_error + program.leeway / 2) * total[:, 0]]
            active = program.root.exposures(holdings - rules.benchmark * total)
            tails += [jnp.broadcast_to(active, (len(active), *active.shape))]
        tail = jnp.concatenate(tails) * self.cone_factors()[:, :, None]
        return Slacks(
            jnp.concatenate(bounds),
            jnp.concatenate([x.ravel() for x in (*low, *high)]),
            y[:0] if program.hinges is None else program.hinges.excess(holdings, self.level(y)),
            Point(jnp.concatenate(heads), tail.reshape(len(tail), tail.shape[1] * tail.shape[2])),
        )

    def kinds(self) -> tuple[Bool[Array, " bounds"], Bool[Array, " rows"], Bool[Array, " rows"]]:
        """Which bounds are inequalities, which rows are, and which rows are equations.

        Where two sides meet, the lower is an equation and the upper is dropped.
        """
        tiny, region = 8 * self.program.eps, self.program.region
        bounds = [(self.width > tiny).ravel()] * 2
        bounds += [] if self.cap is None else [jnp.tile(self.cap > 0, self.shape[0])] * 2
        apart = [(self.pieces.most - self.pieces.least > tiny).ravel()]
        if region is not None:
            apart += [jnp.full(self.shape[0], x) for x in (region.limit > tiny, region.floor < 1)]
        sides, target = jnp.concatenate(apart), jnp.ones(int(self.program.target is not None), bool)
        equations = jnp.concatenate([~sides, jnp.zeros_like(sides), ~target])
        return jnp.concatenate(bounds), jnp.concatenate([sides, sides, target]), equations

    def upper_bound(self, y: Unknowns, prices: Slacks) -> Scalar:
        """Valid for any `prices`. `y` is only where the variance is linearised."""
        program, count, (_, _, equations) = self.program, self.gain.size, self.kinds()
        bounds = jnp.where(
            jnp.arange(prices.bounds.size) < 2 * count, 0, jnp.maximum(prices.bounds, 0)
        )
        rows, excess = jnp.where(equations, prices.rows, jnp.maximum(prices.rows, 0)), prices.excess
        lengths = jnp.linalg.norm(prices.cones.tail, axis=1)
        head, tail = jnp.maximum(prices.cones.head, lengths), prices.cones.tail
        if program.k is not None:  # the bound on σ is free, so its coefficient must be 0
            head, tail = head.at[0].set(1), tail.at[0].divide(jnp.maximum(lengths[0], 1))
        if (hinges := program.hinges) is not None:  # and so must the level's
            excess = jnp.clip(excess, 0, hinges.caps)
            total, spare = jnp.sum(excess), hinges.caps - excess
            as_tail = jnp.where(
                total > 1, excess / total, excess + spare * ((1 - total) / jnp.sum(spare))
            )
            excess = jnp.where(hinges.has_level > 0, as_tail, excess)
        valid = jax.tree.leaves(Slacks(bounds, rows, excess, Point(head, tail)))

        def lagrangian(y: Unknowns) -> Scalar:
            pairs = zip(valid, jax.tree.leaves(self.slacks(y)), strict=True)
            return self.objective(y) + sum(jnp.sum(price * slack) for price, slack in pairs)

        here, slope = jax.value_and_grad(lagrangian)(y)
        worth = jnp.sum(jnp.maximum(slope[:count], 0).reshape(self.gain.shape) * self.width, axis=1)
        best, size = jnp.sum(worth), jnp.ones((), y.dtype)
        if (region := program.region) is not None:
            of_loan, of_deposit = self.bank(slope)
            best += jnp.sum(region.limit * jnp.maximum(worth + of_loan, 0))
            best += jnp.sum((1 - region.floor) * jnp.maximum(of_deposit - worth, 0))
            size = 1 + region.limit
        rounding = 16 * program.eps * size * (1 + jnp.sum(jnp.abs(rows)) + jnp.sum(head))
        return here - slope @ y + best + rounding
