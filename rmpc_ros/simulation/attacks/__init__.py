"""The search for a run that breaks a limit, and the file from which such a run is repeated."""
