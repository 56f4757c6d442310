// CuPy's headers name the half type, though no kernel here computes with it.
#pragma once
struct __half_raw { unsigned short x; };
struct __half {
    _Float16 value;
    __half() = default;
    __half(float number) : value(number) {}
    __half(__half_raw raw) : value(same_bits<_Float16>(raw.x)) {}
    operator float() const { return value; }
    explicit operator __half_raw() const { return {same_bits<unsigned short>(value)}; }
};
using half = __half;
inline bool __hisnan(__half number) { return isnan(float(number)); }
inline int __hisinf(__half number) { return isinf(float(number)); }
