"""The configuration file: from YAML to a checked model, or to one line for each mistake."""
