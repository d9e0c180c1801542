"""From the raw arrays of a scanner to a measurement, with the checks of their layout."""
