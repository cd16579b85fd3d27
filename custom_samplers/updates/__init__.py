"""Pure update functions. Each leaves its conditional distribution invariant."""
