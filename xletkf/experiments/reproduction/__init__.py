"""Reproduce the figures of Bellsky, Berwald and Mitchell, and judge their claims."""
