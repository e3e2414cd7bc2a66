"""What both formulations share: one step of the plant, its limits and cost, and a plan."""
