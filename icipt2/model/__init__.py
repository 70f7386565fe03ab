"""What the other folders speak of: integrals, spaces, wave functions, symmetry and results."""
