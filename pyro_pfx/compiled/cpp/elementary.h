// float32 logarithms and exponentials that the compiler can inline. Torch calls a library for each
// vector, which spills every register and took a third of a step. These are within 2 ulp.

namespace pfx {

template <typename Vector> Vector log(const Vector& x) { return x.log(); }
template <typename Vector> Vector exp(const Vector& x) { return x.exp(); }
template <typename Vector> Vector exp2(const Vector& x) { return x.exp2(); }
template <typename Vector> Vector expm1(const Vector& x) { return x.expm1(); }

#if defined(CPU_CAPABILITY_AVX2) || defined(CPU_CAPABILITY_AVX512)

using Floats = at::vec::Vectorized<float>;
using Words = at::vec::Vectorized<int32_t>;
constexpr float kInfinity = std::numeric_limits<float>::infinity();
constexpr float kLn2High = 0.693359375f, kLn2Low = -2.12194440e-4f;  // n * kLn2High is exact

// Horner's rule, from the highest power down.
template <typename... Rest>
C10_ALWAYS_INLINE Floats polynomial(const Floats& x, float highest, Rest... rest) {
  Floats sum(highest);
  ((sum = at::vec::fmadd(sum, x, Floats(rest))), ...);
  return sum;
}

// 2^n * e^r for a whole n within ±252 and |r| <= ln(2) / 2, by Taylor's series.
C10_ALWAYS_INLINE Floats scaled_exp(const Floats& n, const Floats& r) {
  const Floats series =
      polynomial(r, 1 / 5040.f, 1 / 720.f, 1 / 120.f, 1 / 24.f, 1 / 6.f, .5f, 1.f, 1.f);
  const auto power = [](const Words& exponent) {
    return at::vec::cast<float>((exponent + Words(127)) << Words(23));
  };
  // In two factors, so that overflow and underflow come out by themselves.
  const Words whole = at::vec::convert_to_int_of_same_size(n), half = whole >> Words(1);
  return series * power(half) * power(whole - half);
}

C10_ALWAYS_INLINE Floats exp(const Floats& x) {
  const Floats bounded = at::vec::clamp(x, Floats(-150), Floats(150));  // keeps NaN
  const Floats n = (bounded * Floats(1.44269504f)).round();
  const Floats rough = at::vec::fmadd(n, Floats(-kLn2High), bounded);
  return scaled_exp(n, at::vec::fmadd(n, Floats(-kLn2Low), rough));
}

C10_ALWAYS_INLINE Floats exp2(const Floats& x) {
  const Floats bounded = at::vec::clamp(x, Floats(-200), Floats(200)), n = bounded.round();
  return scaled_exp(n, (bounded - n) * Floats(0.693147181f));
}

C10_ALWAYS_INLINE Floats expm1(const Floats& x) {
  const Floats rest = polynomial(
      x, 1 / 39916800.f, 1 / 3628800.f, 1 / 362880.f, 1 / 40320.f, 1 / 5040.f, 1 / 720.f, 1 / 120.f,
      1 / 24.f, 1 / 6.f, .5f);
  return Floats::blendv(exp(x) - Floats(1), at::vec::fmadd(x * x, rest, x), x.abs() < Floats(1));
}

// With x = 2^n * m and m between sqrt(1/2) and sqrt(2), ln(m) = 2 artanh((m - 1) / (m + 1)).
C10_ALWAYS_INLINE Floats log(const Floats& x) {
  const Floats is_tiny = x < Floats(std::numeric_limits<float>::min());
  const Words bits = at::vec::cast<int32_t>(Floats::blendv(x, x * Floats(0x1p23f), is_tiny));
  const Words exponent = (bits - Words(0x3F3504F3)) >> Words(23);
  const Floats n = at::vec::convert_to_fp_of_same_size<float>(exponent) - (is_tiny & Floats(23));
  const Floats f = at::vec::cast<float>(bits - (exponent << Words(23))) - Floats(1);
  const Floats s = f / (f + Floats(2)), square = s * s;
  const Floats tail = square * polynomial(square, 2 / 9.f, 2 / 7.f, 2 / 5.f, 2 / 3.f);
  const Floats small = at::vec::fmadd(n, Floats(kLn2Low), at::vec::fmadd(s, tail - f, f));
  const Floats result = at::vec::fmadd(n, Floats(kLn2High), small);
  const Floats is_ordinary = (x > Floats(0)) & (x < Floats(kInfinity));
  const Floats otherwise = Floats::blendv(x | (x < Floats(0)), Floats(-kInfinity), x == Floats(0));
  return Floats::blendv(otherwise, result, is_ordinary);
}

#endif

}  // namespace pfx
