"""The loops that Numba compiles, and the threads that run them. They check no bounds, so their callers must."""
