"""How kfjax's loops meet JAX: compiling, batching and differentiating a pass as a whole."""

from kfjax._backend.batches import for_records, members_of
from kfjax._backend.calls import Noted, compiled, fast_path, if_read, kernel, with_tangents_from
from kfjax._backend.platforms import LIBRARY_SUM, by_platform, longest_loop, once, steps_a_turn
from kfjax._backend.products import product
from kfjax._backend.transforms import (
    for_all,
    full_precision,
    jit,
    jvp_of,
    moving,
    no_tangent,
    pruned,
    standard_promotion,
    unoptimised_jit,
    varying_like,
    when,
)

__all__ = [
    "LIBRARY_SUM",
    "Noted",
    "by_platform",
    "compiled",
    "fast_path",
    "for_all",
    "for_records",
    "full_precision",
    "if_read",
    "jit",
    "jvp_of",
    "kernel",
    "longest_loop",
    "members_of",
    "moving",
    "no_tangent",
    "once",
    "product",
    "pruned",
    "standard_promotion",
    "steps_a_turn",
    "unoptimised_jit",
    "varying_like",
    "when",
    "with_tangents_from",
]
