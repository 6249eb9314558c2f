"""Array shapes. `n` counts assets."""

from typing import Any, TypeAlias

from jaxtyping import Array, Bool, Float, Int

Scalar: TypeAlias = Float[Array, ""]
Vector: TypeAlias = Float[Array, " n"]
Matrix: TypeAlias = Float[Array, "n n"]
Flag: TypeAlias = Bool[Array, ""]
Mask: TypeAlias = Bool[Array, " n"]
Index: TypeAlias = Int[Array, ""]
AnyArray = Any  # of NumPy or of JAX, for the rules that the host shares
