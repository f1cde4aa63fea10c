class ToeplitzMatrix:
    pass
