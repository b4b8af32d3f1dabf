"""Maps from design variables to values and gradients."""
