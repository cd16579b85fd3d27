from pathlib import Path

import jax

# Two devices, for chain_method="parallel". The cache makes a second run of the tests quicker.
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parents[1] / ".jax_cache"))
