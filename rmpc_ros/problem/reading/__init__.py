"""From text, YAML, formulas and matrix files to values that know their place in the file."""
