"""Speed and memory, as ratios to a peer run on the same cores."""
