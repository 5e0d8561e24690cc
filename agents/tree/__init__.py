"""The spanning tree that the areas keep mended, and reliable messages along it."""
