"""The stages of an estimate. Each is a program that all areas run alike along the tree."""
