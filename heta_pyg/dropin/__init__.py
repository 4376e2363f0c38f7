"""Replacements for two of PyG's classes, for scripts that change nothing but an import."""
