"""Running chains, and judging whether they have converged."""
