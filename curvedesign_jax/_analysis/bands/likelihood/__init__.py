"""The likelihood band, which inverts a likelihood ratio test at every dose.

The modules share this notation:

    W(z, δ)  The profile likelihood ratio statistic: the least deviance of any parameters within
             their limits whose contrast at z is δ, less the least deviance of all.
    C        The critical value: the 1 - alpha quantile of the largest W, over all contrasts and z,
             at the true contrasts.

The band at z runs from the least to the greatest δ with W ≤ C. Those two values are its edges. The
excess deviance of a fit is its deviance less that of the best fit.

`methods` has the band methods. They rest on `ratio`, which finds W in one of three ways:

    For built-in models with normal responses   `tabulated`, with `nodes` and `node_kernels`
    For any other model                         `profile` and `edge_search`
    For any other model, over candidate shapes  `shape_profile`
"""
