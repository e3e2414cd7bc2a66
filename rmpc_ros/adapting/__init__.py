"""What the controller comes to know as it runs, and the narrower problems that follow from it."""
