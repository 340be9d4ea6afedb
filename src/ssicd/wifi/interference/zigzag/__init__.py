"""Decodes collisions, after Gollakota and Katabi's ZigZag. See docs/collisions.md."""
