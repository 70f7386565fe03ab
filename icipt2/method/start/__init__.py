"""From integrals alone to the right states: candidate starts, and the competition between them."""
