"""How kernels are compiled and cached, and the SIMD vectors and raw pointers that they use."""
