"""Likelihoods, and the search for their maximum. A fit passes through the modules in this order:

- `sample` and `windows`: the bounded part of the data that is used;
- `parameters` and `matrices`: what the model leaves open, as a vector;
- `likelihood` (exact), `vecchia` and `series`: −2ℓ and its derivatives under a kernel;
- `objective` and `search`: the function of the vector, and the search for its minimum;
- `fitter`, which leads a fit through these, and `power`, which does so under a transform;
- `report`: what was found.

`pairs` and `variogram_fit` are the other way to a kernel, by a sample variogram.
"""
