"""Shapes shared by the annotations. `n` is the number of individuals."""

from collections.abc import Sequence
from typing import TypeAlias

from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

Key: TypeAlias = PRNGKeyArray
Scalar: TypeAlias = Float[Array, ""]
Flag: TypeAlias = Bool[Array, ""]
Count: TypeAlias = Int[Array, ""]
Vector: TypeAlias = Float[Array, " n"]
Mask: TypeAlias = Bool[Array, " n"]
Numbers: TypeAlias = ArrayLike | Sequence[ArrayLike]
