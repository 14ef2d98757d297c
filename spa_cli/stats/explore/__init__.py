"""What lies behind one region's p-value (docs/explain.md). All of it is exploratory."""
