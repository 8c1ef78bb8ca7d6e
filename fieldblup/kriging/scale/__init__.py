"""The local scale: a smooth factor by which the standard error follows the roughness of the data.

`local_scale` finds it from each slice's standardised residuals, which `pyramid` smooths at the width that suits them.
"""
