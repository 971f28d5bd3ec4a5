"""Fast, differentiable linear estimation on JAX."""
