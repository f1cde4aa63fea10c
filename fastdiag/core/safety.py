"""The safety factors of the estimates. None follows from a proof: all are tuned.

Each multiplies something that was observed, such as a difference of two results, to make it an
error that is rarely exceeded. `asv_benchmarks.audit.problems` counts how often it is.
"""

ARNOLDI = 4  # on the trend of the iterates, and on their residuals
LANCZOS = 2  # on the sampled error function, for its peaks between the samples
TWO_POLYNOMIALS = 10  # on the difference of two polynomials for one exponential
TIME_STEPS = 10  # on the growth that one random vector shows
PERTURBED_BASES = 16  # on the scatter of a dense function over a few bases
EIGENPAIRS = 2  # on the residuals of eigenpairs, for the terms beyond the first order
FACTORS = 4.0  # on the solves with a few random vectors, and for the rounding of later passes
SETTLING = 2  # on the changes still to come in a sequence of rising degrees
CALLABLE_NOISE = 3  # on the scatter of a callable's values, of which a fit absorbs a part
SERIES_MISFIT = 2  # on the sampled error of a series, for its peaks between the samples
BRACKET_VIOLATION = 2  # on how far the samples show rounding to push a bracket across f
SECANTS = 4  # on the difference between a differentiated series and short secants of f
CORRECTION = 2  # on the next correction of iterative refinement, as the error of a solution
SOLVE_PRECISION = 4  # on the correction for one random vector, as the error of any solve
OSCILLATIONS = 2  # on the part of shift-and-invert Arnoldi's residual in fast oscillations
MONOMIALS = 8  # on the rounding bound of the recurrence, for a polynomial in the monomial basis
OPERATOR = 4  # on the errors that two random vectors show in the products of a LinearOperator
