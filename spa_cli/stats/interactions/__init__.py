"""Tests of interaction that main effects alone do not set off (docs/interactions.md)."""
