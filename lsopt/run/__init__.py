"""From a problem and settings to a result."""
