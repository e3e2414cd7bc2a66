"""Reads columns of numbers from a CSV file, however a logger or a spreadsheet saved it."""
