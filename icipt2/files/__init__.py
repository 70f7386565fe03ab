"""Reading and writing: integrals, exports, and the run's record with its checkpoint."""
