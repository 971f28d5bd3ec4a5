"""Everything that knows about XLA, platforms and batching."""

from kfjax._backend.kernels import LIBRARY_SUM, once
from kfjax._backend.primitive import kernel, tuned, tuned_pass
from kfjax._backend.transforms import for_all, jvp_of, moving, with_derivatives_of

__all__ = [
    "LIBRARY_SUM",
    "for_all",
    "jvp_of",
    "kernel",
    "moving",
    "once",
    "tuned",
    "tuned_pass",
    "with_derivatives_of",
]
