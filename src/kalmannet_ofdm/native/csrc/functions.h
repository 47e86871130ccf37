// Elementary functions on vectors. Single precision uses polynomials, good to a few roundings; NaN stays NaN.
#pragma once

#include "lanes.h"

using Bits = Vector<int32_t>;
constexpr double LOG2_E = 1.4426950408889634, LN_2 = 0.6931471805599453;

template <class V>
INLINE V absolute(V x) {
  using Mask = decltype(x < x);
  return V(Mask(x) & ~Mask(-V{}));
}

// `x`, negated where the sign bit of `sign` is set.
template <class V>
INLINE V flip_sign(V x, V sign) {
  using Mask = decltype(x < x);
  return V(Mask(x) ^ (Mask(sign) & Mask(-V{})));
}

template <class T>
INLINE Vector<T> at_least(Vector<T> x, T floor) {
  return larger(splat(floor), x);
}

template <class T>
INLINE Vector<T> at_most(Vector<T> x, T ceiling) {
  return smaller(splat(ceiling), x);
}

// 2ˣ for −126 ≤ x ≤ 127.
INLINE Vector<float> power_of_two(Vector<float> x) {
  const float rounder = 12582912.0f + 127;  // leaves the biased exponent in the low bits of a sum
  const Vector<float> sum = x + rounder, f = x - (sum - rounder);
  Vector<float> p = f * 1.327647e-3f + 9.675541e-3f;
  p = ((p * f + 5.550713e-2f) * f + 2.402212e-1f) * f + 6.931470e-1f;
  return (p * f + 1) * Vector<float>(Vector<uint32_t>(sum) << 23);
}

// ln x for a positive normal x = m·2ᵉ, from ln m = 2·atanh((m − 1)/(m + 1)).
INLINE Vector<float> logarithm(Vector<float> x) {
  const Bits exponent = (Bits(x) - 0x3f3504f3) >> 23;  // m lies between √½ and √2
  const Vector<float> m = Vector<float>(Bits(x) - exponent * (1 << 23)), s = (m - 1) / (m + 1), q = s * s;
  const Vector<float> series = ((q * 0.2987174f + 0.3997754f) * q + 0.6666678f) * q + 2;
  return __builtin_convertvector(exponent, Vector<float>) * float(LN_2) + (s * series + x * 0);
}

__attribute__((noinline)) inline Vector<double> power_of_two(Vector<double> x) {
  for (int lane = 0; lane < LANES<double>; lane++) x[lane] = std::exp2(x[lane]);
  return x;
}

__attribute__((noinline)) inline Vector<double> logarithm(Vector<double> x) {
  for (int lane = 0; lane < LANES<double>; lane++) x[lane] = std::log(x[lane]);
  return x;
}
