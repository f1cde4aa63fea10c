from fastdiag.errors import Unsuitable


def offer(problem, ceiling):
    raise Unsuitable("it is not built yet")
