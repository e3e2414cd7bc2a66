"""The forms of a plant: a mass matrix, vertices, transfer functions, and its disturbance."""
