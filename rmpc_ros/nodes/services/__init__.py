"""The services that the controller offers besides those of every lifecycle node."""
