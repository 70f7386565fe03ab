"""Choosing the orbitals and their coupling order."""
