"""One module for each section of a problem file. `statement.py` reads them all in turn."""
