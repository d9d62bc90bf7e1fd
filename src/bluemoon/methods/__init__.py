"""Private. The estimators. Each tunes, freezes, and then yields independent unbiased samples."""
