from fastdiag.errors import Unsuitable


def offer_stochastic_split(problem, ceiling):
    raise Unsuitable("it is not built yet")


def offer_stochastic_full(problem, ceiling):
    raise Unsuitable("it is not built yet")


def offer_split(problem, ceiling):
    raise Unsuitable("it is not built yet")


def offer_full(problem, ceiling):
    raise Unsuitable("it is not built yet")
