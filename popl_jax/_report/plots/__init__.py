"""The plots that `popl_jax.plots` exports."""
