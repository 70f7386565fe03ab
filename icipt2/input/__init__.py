"""What the user asks for: settings, YAML, molecules, and the problem checked against its integrals."""
