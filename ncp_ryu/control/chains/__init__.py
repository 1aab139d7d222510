"""The life of a chain: admission, placement, rollout, state and repair."""
