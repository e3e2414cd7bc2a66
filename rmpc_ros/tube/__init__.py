"""The tube form: every limit by the sound bound, as a quadratic program."""
