"""The scores. Each is one function here and one line in `registry`."""
