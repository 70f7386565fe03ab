"""What follows from a wave function: density matrices, its make-up and its Lz."""
