// CuPy's headers name the complex type, though no kernel here computes with it.
#pragma once
namespace thrust {
template <typename T> class complex {
    T parts[2];

  public:
    complex(T real = 0, T imaginary = 0) : parts{real, imaginary} {}
    T real() const { return parts[0]; }
    T imag() const { return parts[1]; }
};
}  // namespace thrust
using thrust::complex;
