"""Term symbols: the character tables of point groups, the group that integrals show, and a wave function's term."""
