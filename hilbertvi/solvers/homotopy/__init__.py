"""Path following for problems that need not be monotone, on barycentric weights."""
