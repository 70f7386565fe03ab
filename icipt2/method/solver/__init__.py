"""The roots of H in a given space."""
