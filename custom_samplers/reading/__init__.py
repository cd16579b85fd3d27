"""Reading a NumPyro model: what its sites are, how they depend on each other, and their density."""
