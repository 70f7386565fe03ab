"""Reading and writing: input, integrals, checkpoints and exports."""
