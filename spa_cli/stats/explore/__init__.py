"""What lies behind one region's p-value (docs/report.md). All of it is exploratory."""
