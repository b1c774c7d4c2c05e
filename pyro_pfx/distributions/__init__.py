"""What the filter needs to know of a distribution: its density, support and parameters."""
