"""Expressions and distributions: parsed, held as trees, and evaluated."""
