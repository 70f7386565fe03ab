"""The steps of the method. They know nothing of files, terminals or YAML."""
