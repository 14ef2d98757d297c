"""The run: from settings and files to a report on each region, and from those to the table."""
