"""Linear algebra that knows nothing of kriging.

A module belongs here if it takes plain arrays, and neither kernels nor sites: factorisations, conjugate gradients,
products along the axes of a grid (`tensors`), FFTs, state-space processes, and the threads and caches that they use.
"""
