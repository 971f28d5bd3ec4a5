import jax
import matplotlib
from hypothesis import HealthCheck, settings

jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=15,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
