"""Gaussian processes: GPyTorch defines and fits them, and a frozen posterior serves them.

Notation, here and in `raybo.acquisition`:

    row     the encoding of one linear functional of the latent function: the configuration's W
            columns, then a *tail* that says at which fidelities, step, run, environment, context
            and source it is taken, and in which direction if it is a derivative
    D       columns in a row
    n       observations
    G       parameters whose derivatives are observed
    H       samples of the hyperparameters
    F       beliefs, each with its own posterior mean: samples, or fantasies (imagined outcomes of
            pending jobs)
    B       beliefs with their own covariance: H, or else 1

Observations and targets are both rows, and only the kernel gives a tail its meaning. Values are
warped and standardised so that more is better. Every tensor is float64.

"Thesis" is Toscano-Palmerin's, whose chapter 3 is Wu et al. 2019; docs/method.md lists the sources.
"""
