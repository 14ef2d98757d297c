"""Long statistical checks. `make validate` runs them all."""
