"""The calls that `import ssicd` offers. They check their arguments, and the daemon's code does the work."""
