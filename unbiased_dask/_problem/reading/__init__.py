"""From files and data frames, as people keep them, to columns of numbers and dates."""
