"""Gaussian processes: GPyTorch defines and fits them, and a frozen posterior serves them.

Notation, here and in `raybo.acquisition`:

    row     the encoding of one linear functional of the latent function: the configuration's W
            columns, then a *tail* that says at which fidelities, step and run it is taken
    D       columns in a row
    n       observations
    F       fantasies: imagined outcomes of pending jobs, each with its own posterior mean

Observations and targets are both rows, and only the kernel gives a tail its meaning. Values are
warped and standardised so that more is better. Every tensor is float64.

"Thesis" is Toscano-Palmerin's, whose chapter 3 is Wu et al. 2019; docs/method.md lists the sources.
"""
