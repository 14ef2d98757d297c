"""The scenarios of Fan and Lo (2013): cohorts written to files, and the power of the tests."""
