"""Point spread functions: parametric shapes, optical models, measured kernels and estimates."""
