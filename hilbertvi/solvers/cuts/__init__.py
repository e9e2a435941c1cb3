"""Methods for sets that are known by their cuts."""
