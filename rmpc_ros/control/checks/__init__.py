"""The checks of every tick that take no solver's word: the monitor and the guard."""
