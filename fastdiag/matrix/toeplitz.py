class Toeplitz:
    pass
