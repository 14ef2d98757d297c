"""The statistics: arrays in, arrays out, and no files."""
